//! Prefap on a `datafusion-distributed` cluster.
//!
//! The coordinator plans as one process does. It then gives each Prefap join inputs that are right on many
//! tasks, and that engine cuts the plan into stages. Workers get Prefap's nodes through a codec.
//! What would not reach a worker unchanged stays on the coordinator.

pub mod arrangement;
pub mod channels;
pub mod codec;
pub mod debug_text;
pub mod equality;
pub mod exchanges;
pub mod file_scans;
pub mod messages;
pub mod opaque;
pub mod own_functions;
pub mod placement;
pub mod planner;
pub mod recipe;
pub mod roles;
pub mod round_trip;
pub mod settings;
pub mod shuffle;
pub mod stages;
pub mod tasks;
