//! Searches by the value of an expression: the rows with the best *score*, or those that may satisfy a residual.
//!
//! A score is a sort key that reads both sides, such as a distance. Keys cannot index it. But it is a formula over
//! *terms*, its largest subexpressions that read one side. The indexed rows are put in a k-d tree over their terms, and
//! interval arithmetic on a node's min and max bounds the score of all its rows:
//!
//! ```text
//! ORDER BY abs(r.x - s.x) + abs(r.y - s.y)       probe: r.x = 0, r.y = 7
//!
//! node   s.x in [3, 5], s.y in [1, 9]       [3, 5] + [0, 6] = [3, 11]      skipped once k rows are at most 3 away
//! ```
//!
//! A residual, such as a radius, is bounded in the same way. So is an order of the indexed rows alone, where the
//! condition has too many inequalities for an index in that order.
//!
//! Bounds only narrow the choice. Wherever they leave a doubt, the query's own expression is evaluated.
//!
//! | Module | Job |
//! |---|---|
//! | [`formulas`] | Translates the score and the residuals. |
//! | [`term_values`] | Evaluates their terms. |
//! | [`axes`] | Weighs the terms, and orders the rows of either side by them. |
//! | [`tree_index`] | Builds the tree. |
//! | [`tile_bounds`] | Bounds the formulas for `crate::algorithm::kd_tree`, which does the searching. |
//! | [`tree_search`] | Runs that search, and checks its candidates. Start here. |
//! | [`top_k_selection`] | Picks each probe's top k among them. |
//! | [`sorted_rows`], [`adjacent_rows`] | A shortcut for rows that are sorted by one term, such as a time. |
//! | [`node_lines`] | Tighter bounds for rows along a slanted line. |
//! | [`shared_bound`] | Skips most probes if only the top k of the whole join are needed. |

pub mod adjacent_rows;
pub mod axes;
pub mod formulas;
pub mod node_lines;
pub mod shared_bound;
pub mod sorted_rows;
pub mod term_values;
pub mod tile_bounds;
pub mod top_k_selection;
pub mod tree_index;
pub mod tree_search;
