//! Everything that works around a fault of DataFusion's, or depends on its version.

pub mod bare_names;
pub mod cte_scopes;
pub mod lost_orders;
#[cfg(feature = "files")]
pub mod modifications;
pub mod offset_barrier;
pub mod opaque_zero;
pub mod padded_constants;
pub mod repeated_names;
pub mod scalar_display;
#[cfg(feature = "distributed")]
pub mod scan_options;
pub mod sort_key_names;
pub mod subquery_names;
pub mod version;
