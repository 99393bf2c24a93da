//! All integration tests, in one binary so that DataFusion is linked once.

mod aggregates;
mod arrow_api;
mod chains;
#[cfg(feature = "cli")]
mod cli;
mod faults;
mod harness;
mod large;
mod properties;
#[cfg(feature = "cli")]
mod pushdown;
mod session;
mod sql_logic;
mod strategies;
mod streams;
mod tables;
