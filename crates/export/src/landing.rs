//! A write that a disk has been given cannot be called back, even if its command ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use tokio::runtime::Handle;

use crate::Place;

/// A write under way. If it is dropped early, it runs to its end as a stray, in a task of its own.
pub struct Landing<T: Send + 'static> {
    write: Option<BoxFuture<'static, T>>,
    places: Vec<Place>,
}

impl<T: Send + 'static> Landing<T> {
    pub fn new(places: Vec<Place>, write: impl Future<Output = T> + Send + 'static) -> Self {
        let write = Some(Box::pin(write) as BoxFuture<'static, T>);
        Self { write, places }
    }
}

impl<T: Send + 'static> Future for Landing<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let write = self.write.as_mut().expect("polled after its end");
        let result = ready!(write.as_mut().poll(context));
        self.write = None;
        self.places.clear();
        Poll::Ready(result)
    }
}

impl<T: Send + 'static> Drop for Landing<T> {
    fn drop(&mut self) {
        // With no runtime the server is stopping, and nobody is left to tell.
        if let Some(write) = self.write.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let places = std::mem::take(&mut self.places);
            places.iter().for_each(Place::give_up);
            runtime.spawn(async move {
                write.await;
                drop(places);
            });
        }
    }
}
