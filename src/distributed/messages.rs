//! The protobuf messages for Prefap's nodes, which `codec.rs` writes and reads.
//!
//! A coordinator and its workers run the same version, so the format need not stay compatible. Fields are documented
//! on the types that they are copied from.

use datafusion_proto::protobuf::{Field, PhysicalExprNode, PhysicalPlanNode, PhysicalSortExprNode, ScalarValue};
use prost::{Message, Oneof};

use crate::compat::scan_options::ScanOptions;

/// The top-level message: one node, without its inputs.
#[derive(Clone, PartialEq, Message)]
pub struct Envelope {
    #[prost(oneof = "Node", tags = "1, 4, 5, 6, 7, 8")]
    pub node: Option<Node>,
}

/// One variant for each kind of node that `PrefapCodec` encodes.
#[derive(Clone, PartialEq, Oneof)]
pub enum Node {
    #[prost(message, tag = "1")]
    Join(Box<Join>),
    #[prost(message, tag = "4")]
    Spread(Spread),
    #[prost(message, tag = "5")]
    Route(Box<Route>),
    #[prost(message, tag = "6")]
    Sample(Sample),
    #[prost(message, tag = "7")]
    Deduplicate(()),
    #[prost(message, tag = "8")]
    Scan(Box<Scan>),
}

/// A file scan, with the options that `datafusion-proto` leaves out.
#[derive(Clone, PartialEq, Message)]
pub struct Scan {
    #[prost(message, required, tag = "1")]
    pub scan: PhysicalPlanNode,
    #[prost(message, required, tag = "2")]
    pub options: ScanOptions,
}

/// A `PrefapJoinExec`, as its `JoinParameters`.
#[derive(Clone, PartialEq, Message)]
pub struct Join {
    /// DataFusion's join with placeholder inputs, under the nodes that are fused with it.
    #[prost(message, required, tag = "1")]
    pub replaced: PhysicalPlanNode,
    #[prost(uint64, optional, tag = "2")]
    pub fetch: Option<u64>,
    #[prost(bool, tag = "3")]
    pub keeps_right_order: bool,
    #[prost(bool, tag = "4")]
    pub keeps_left_order: bool,
    #[prost(uint64, tag = "5")]
    pub chunk_limit: u64,
    #[prost(message, optional, tag = "6")]
    pub top_k: Option<TopK>,
    #[prost(bool, tag = "7")]
    pub is_final: bool,
    #[prost(message, optional, tag = "8")]
    pub pair_flag: Option<PhysicalExprNode>,
    #[prost(uint64, optional, tag = "9")]
    pub published_partitions: Option<u64>,
    #[prost(message, optional, tag = "10")]
    pub group: Option<Group>,
    /// The score of `top_k`, over all columns of the join.
    #[prost(message, optional, tag = "11")]
    pub score: Option<PhysicalSortExprNode>,
    #[prost(bool, tag = "12")]
    pub is_score_shared: bool,
}

/// The first `count` rows in some order.
#[derive(Clone, PartialEq, Message)]
pub struct TopK {
    #[prost(message, repeated, tag = "1")]
    pub order: Vec<PhysicalSortExprNode>,
    #[prost(uint32, tag = "2")]
    pub count: u32,
    #[prost(bool, tag = "3")]
    pub keeps_ties: bool,
}

/// A `GroupJoin`. It has either `ranking` or `aggregates`.
#[derive(Clone, PartialEq, Message)]
pub struct Group {
    #[prost(bool, tag = "1")]
    pub outer_is_left: bool,
    #[prost(message, repeated, tag = "2")]
    pub keys: Vec<PhysicalExprNode>,
    #[prost(bool, tag = "3")]
    pub has_unique_keys: bool,
    #[prost(uint64, repeated, tag = "4")]
    pub row_ids: Vec<u64>,
    /// The whole order, over all columns of the join.
    #[prost(message, optional, tag = "5")]
    pub ranking: Option<TopK>,
    #[prost(message, optional, tag = "6")]
    pub rank: Option<Field>,
    /// The DataFusion nodes that were replaced, down to a join with placeholder inputs.
    #[prost(message, optional, tag = "7")]
    pub aggregates: Option<PhysicalPlanNode>,
    #[prost(uint64, tag = "8")]
    pub partitions: u64,
    #[prost(bool, tag = "9")]
    pub may_replan: bool,
}

/// A `SpreadExec`.
#[derive(Clone, PartialEq, Message)]
pub struct Spread {
    #[prost(uint64, tag = "1")]
    pub partitions: u64,
    #[prost(uint64, tag = "2")]
    pub slice_rows: u64,
}

/// A `PrefapRouteExec`, with its `Routing`.
#[derive(Clone, PartialEq, Message)]
pub struct Route {
    #[prost(bool, tag = "1")]
    pub is_right: bool,
    #[prost(message, optional, tag = "2")]
    pub intervals: Option<IntervalKeys>,
    #[prost(message, repeated, tag = "3")]
    pub split_points: Vec<ScalarValue>,
    #[prost(message, repeated, tag = "4")]
    pub ranges: Vec<RangePartition>,
    #[prost(bool, tag = "5")]
    pub flags_primaries: bool,
    #[prost(bool, tag = "6")]
    pub numbers_copies: bool,
}

/// Identifies a join's `IntervalKeys`, which the worker derives from the join again.
#[derive(Clone, PartialEq, Message)]
pub struct IntervalKeys {
    /// The join, with placeholder inputs.
    #[prost(message, required, tag = "1")]
    pub join: PhysicalPlanNode,
    /// An index into the result of `IntervalKeys::all_of`.
    #[prost(uint64, tag = "2")]
    pub position: u64,
}

/// One range partition of a `Routing`.
#[derive(Clone, PartialEq, Message)]
pub struct RangePartition {
    #[prost(uint32, tag = "1")]
    pub first_cell: u32,
    #[prost(uint32, repeated, tag = "2")]
    pub shares: Vec<u32>,
    #[prost(bool, tag = "3")]
    pub fragments_right: bool,
}

/// A `PrefapSampleExec`.
#[derive(Clone, PartialEq, Message)]
pub struct Sample {
    #[prost(uint64, tag = "1")]
    pub most_rows: u64,
    #[prost(uint64, tag = "2")]
    pub seed: u64,
}
