//! A very long table that takes memory only where it has been written, and never moves.

const SHEET: usize = 4096;

/// An entry that has never been written is the default.
#[derive(Default)]
pub struct Sheets<T> {
    sheets: Vec<Option<Box<[T; SHEET]>>>,
}

impl<T: Copy + Default> Sheets<T> {
    pub fn get(&self, at: usize) -> T {
        self.run(at, 1).map_or_else(T::default, |run| run[0])
    }

    pub fn get_mut(&mut self, at: usize) -> &mut T {
        &mut self.run_mut(at, 1)[0]
    }

    /// `len` is a power of two that divides `at`. `None` if none of them has been written.
    pub fn run(&self, at: usize, len: usize) -> Option<&[T]> {
        Some(&self.sheets.get(at / SHEET)?.as_ref()?[at % SHEET..][..len])
    }

    pub fn run_mut(&mut self, at: usize, len: usize) -> &mut [T] {
        if self.sheets.len() <= at / SHEET {
            self.sheets.resize_with(at / SHEET + 1, || None);
        }
        let new = || {
            vec![T::default(); SHEET]
                .try_into()
                .ok()
                .expect("it has that length")
        };
        &mut self.sheets[at / SHEET].get_or_insert_with(new)[at % SHEET..][..len]
    }
}
