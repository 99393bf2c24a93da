//! The inequality join operator, `PrefapJoinExec`, from its plan node to its output batches.
//!
//! As in DataFusion's hash join, the left input is the **build side**, which is collected in memory, and the right
//! input is the **probe side**, which is streamed past it. The right input is joined one *chunk* at a time: a few
//! batches that are in memory together.
//!
//! In place of a hash table there is a range index. The *indexed rows* are sorted by an inequality's operand, and each
//! row of the other input, a *probe*, is looked up in them. **Either input may be the indexed one.** Usually it is the
//! build side, indexed once. But the join can also index each chunk of the right input and look the left rows up in
//! that, for example when each left row needs just one answer. So in this folder "build side" and "probe side" always
//! mean left and right, while `indexed` and `probing` are roles that the cost model assigns for each chunk.
//!
//! ```text
//! ON l.a < r.b, with the left input indexed
//!
//! left   a = 7 2 5     sorted: 2 5 7
//! right  b = 1         dropped by the pre-filter, since it is not above min(a)
//!        b = 6         matches indexed rows 0..2
//!        b = 9         matches indexed rows 0..3
//! ```
//!
//! Such a range of matching rows is a *run*. The search itself is in `crate::algorithm`, and sees only *keys*: values
//! encoded as 64-bit integers that sort alike. It runs once for each *disjunct* (branch of an `OR`) of the condition.
//! What the keys cannot decide is a *residual*, which is evaluated on the pairs that they admit.
//!
//! # The steps
//!
//! ```text
//! plan ──► exec ──► start ──► read ──► cost_model ──► build ──► probe ──► emit
//!                     ├─► merge                the inputs are in order: the same steps, morsel by morsel
//!                     ├─► top_k_pruning        shrinks the build side of a top-k join while it is read
//!                     ├─► spill                the build side does not fit: the same steps, file by file
//!                     ├─► hash_join_fallback   it does not fit, but DataFusion's hash join can hold it
//!                     ├─► group                each outer row gets the aggregates or the top k of its matches
//!                     └─► strategies           a published algorithm runs instead
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | [`plan`], [`exec`] | What the optimizer decided, and the `ExecutionPlan` that holds it. |
//! | [`start`] | Runs an output partition: collects the build side, and picks one of the paths above. |
//! | [`join_inputs`] | Opens the inputs, with their dynamic filters. |
//! | [`context`] | What the steps are given: the join's [`definition`], and the partition's [`budget`]. |
//! | [`read`] | Reads both inputs in chunks, computes their keys, and pre-filters the probe side. |
//! | [`cost_model`] | Chooses the method, the indexed side and the chunk size. |
//! | [`build`] | Holds the build side, and indexes either side. |
//! | [`probe`] | Finds the matches of each chunk. |
//! | [`sorted`] | Finds them among nearby rows only, where both inputs come in order. |
//! | [`nearest`] | Finds them in a k-d tree, where a distance or another formula decides. |
//! | [`emit`] | Applies residuals, and turns matches into batches, match flags or aggregate states. |
//!
//! Partitions share the work on the build side, but none waits for another to start or finish, since DataFusion may
//! poll them in any order or drop them early.
//!
//! Start reading at `OutputPartition::produce` in [`start`], and go on to [`probe::driver`].

pub mod budget;
pub mod build;
pub mod context;
pub mod cost_model;
pub mod definition;
pub mod emit;
pub mod exec;
pub mod group;
pub mod hash_join_fallback;
pub mod join_inputs;
pub mod merge;
pub mod nearest;
pub mod plan;
pub mod probe;
pub mod read;
pub mod sorted;
pub mod spill;
pub mod start;
pub mod strategies;
pub mod top_k_pruning;
