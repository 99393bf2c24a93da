//! All integration tests, in one binary so that DataFusion is linked once.

mod aggregates;
mod arrow_api;
mod arrow_as_of;
mod best_matches;
mod chains;
#[cfg(feature = "cli")]
mod cli;
#[cfg(all(feature = "cli", feature = "distributed"))]
mod cluster;
mod conditions;
mod contributor_docs;
#[cfg(all(feature = "cli", feature = "distributed"))]
mod deployment;
mod disguised_matches;
mod endless;
mod expression_trees;
mod faults;
#[cfg(feature = "cli")]
mod files;
#[cfg(feature = "cli")]
mod folders;
mod group_joins;
mod hard_conditions;
mod harness;
mod intervals;
mod join_order;
mod large;
#[cfg(feature = "cli")]
mod layouts;
mod nearest;
mod other_engines;
#[cfg(all(unix, feature = "cli"))]
mod pipes;
#[cfg(all(unix, feature = "cli"))]
mod prompt;
mod properties;
#[cfg(feature = "cli")]
mod pushdown;
mod resources;
#[cfg(feature = "cli")]
mod row_groups;
mod row_order;
#[cfg(feature = "cli")]
mod self_joins;
#[cfg(all(feature = "cli", feature = "distributed"))]
mod sent_plans;
mod series;
#[cfg(feature = "cli")]
mod servers;
mod session;
mod sorted;
mod spellings;
mod sql_logic;
#[cfg(feature = "cli")]
mod stores;
mod strategies;
mod streams;
mod structure;
mod subqueries;
mod tables;
mod times;
#[cfg(feature = "cli")]
mod whole_plans;
#[cfg(feature = "cli")]
mod whole_queries;
#[cfg(all(feature = "cli", feature = "distributed"))]
mod workers;
