//! Files and folders that a command made, and takes away again if it fails.

#[derive(Default)]
pub struct Created(Vec<Box<dyn FnOnce() + Send + Sync>>);

impl Created {
    pub fn on_failure(&mut self, take_away: impl FnOnce() + Send + Sync + 'static) {
        self.0.push(Box::new(take_away));
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        self.0.drain(..).rev().for_each(|take_away| take_away());
    }
}
