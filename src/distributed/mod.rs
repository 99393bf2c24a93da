//! Prefap on a `datafusion-distributed` cluster.
//!
//! The coordinator plans as one process does. It then gives each Prefap join inputs that are right on many
//! tasks, and that engine cuts the plan into stages. Workers get Prefap's nodes through a codec.

pub mod arrangement;
pub mod channels;
pub mod codec;
pub mod exchanges;
pub mod messages;
pub mod planner;
pub mod recipe;
pub mod roles;
pub mod settings;
pub mod shuffle;
pub mod stages;
pub mod tasks;
