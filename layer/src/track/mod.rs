//! Live state: which work is running, who holds what, and who waits for what.
//!
//! An uncontended hold only fills a [`slot`]. Once somebody waits, the [`resource`] gets a
//! [`queue`], and hand-offs leave evidence there. A queue's lock may be held while a lock of
//! [`works`] is taken, and never the other way round.

pub(crate) mod acquire;
pub(crate) mod claim;
pub(crate) mod current;
pub(crate) mod engine;
pub(crate) mod entered;
mod history;
mod line;
pub(crate) mod live;
pub(crate) mod open_wait;
pub(crate) mod queue;
pub(crate) mod resource;
pub(crate) mod running;
pub(crate) mod slot;
pub(crate) mod slot_pool;
pub(crate) mod timer;
mod turns;
pub(crate) mod waiting;
pub(crate) mod work;
pub(crate) mod works;
