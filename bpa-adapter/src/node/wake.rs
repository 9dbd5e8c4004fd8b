//! How a node asks its host to call it.

use std::sync::{Arc, OnceLock};

/// Which call on a [`Node`](crate::Node) has become due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wake {
    /// [`Node::work`](crate::Node::work).
    Work,
    /// [`Node::flush`](crate::Node::flush).
    Flush,
    /// [`Node::poll`](crate::Node::poll), until it returns `None`.
    Event,
    /// [`Node::poll_released`](crate::Node::poll_released), until it returns `None`.
    Released,
    /// SAs or policies have changed, so a [`Node::apply`](crate::Node::apply) that failed may succeed.
    Changed,
}

type Callback = Box<dyn Fn(Wake) + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Waker(Arc<OnceLock<Callback>>);

impl Waker {
    pub(crate) fn set(&self, callback: Callback) -> bool {
        self.0.set(callback).is_ok()
    }

    pub(crate) fn wake(&self, wake: Wake) {
        if let Some(callback) = self.0.get() {
            callback(wake);
        }
    }
}
