//! Prefap's nodes as protobuf messages. A coordinator and its workers are of one version.

use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode, PhysicalSortExprNode, ScalarValue, Schema};
use prost::{Message, Oneof};

use crate::compat::scan_options::ScanOptions;

#[derive(Clone, PartialEq, Message)]
pub struct Envelope {
    #[prost(oneof = "Node", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub node: Option<Node>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Node {
    #[prost(message, tag = "1")]
    Join(Box<Join>),
    /// The nodes that a distinct count replaces, down to a join without inputs.
    #[prost(message, tag = "2")]
    Distinct(Box<PhysicalPlanNode>),
    #[prost(message, tag = "3")]
    Rank(Rank),
    #[prost(message, tag = "4")]
    Spread(Spread),
    #[prost(message, tag = "5")]
    Route(Box<Route>),
    #[prost(message, tag = "6")]
    Sample(Sample),
    #[prost(message, tag = "7")]
    Settle(()),
    #[prost(message, tag = "8")]
    Scan(Box<Scan>),
}

#[derive(Clone, PartialEq, Message)]
pub struct Scan {
    #[prost(message, required, tag = "1")]
    pub scan: PhysicalPlanNode,
    #[prost(message, required, tag = "2")]
    pub options: ScanOptions,
}

#[derive(Clone, PartialEq, Message)]
pub struct Join {
    /// DataFusion's join without its inputs, under the nodes that are fused with it.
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
    pub top_k: Option<Firsts>,
    #[prost(bool, tag = "7")]
    pub is_final: bool,
    #[prost(message, optional, tag = "8")]
    pub pair_flag: Option<PhysicalExprNode>,
    #[prost(uint64, optional, tag = "9")]
    pub published_partitions: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Firsts {
    #[prost(message, repeated, tag = "1")]
    pub order: Vec<PhysicalSortExprNode>,
    #[prost(uint32, tag = "2")]
    pub count: u32,
    #[prost(bool, tag = "3")]
    pub keeps_ties: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Rank {
    #[prost(message, repeated, tag = "1")]
    pub groups: Vec<PhysicalExprNode>,
    #[prost(message, required, tag = "2")]
    pub firsts: Firsts,
    #[prost(message, repeated, tag = "3")]
    pub columns: Vec<PhysicalExprNode>,
    #[prost(message, required, tag = "4")]
    pub schema: Schema,
}

#[derive(Clone, PartialEq, Message)]
pub struct Spread {
    #[prost(uint64, tag = "1")]
    pub partitions: u64,
    #[prost(uint64, tag = "2")]
    pub slice_rows: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Route {
    #[prost(bool, tag = "1")]
    pub is_right: bool,
    #[prost(message, optional, tag = "2")]
    pub enclosure: Option<Enclosure>,
    #[prost(message, repeated, tag = "3")]
    pub cuts: Vec<ScalarValue>,
    #[prost(message, repeated, tag = "4")]
    pub stretches: Vec<Stretch>,
    #[prost(bool, tag = "5")]
    pub flags_guests: bool,
    #[prost(bool, tag = "6")]
    pub numbers_copies: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Enclosure {
    /// Without its inputs.
    #[prost(message, required, tag = "1")]
    pub join: PhysicalPlanNode,
    #[prost(uint64, tag = "2")]
    pub position: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Stretch {
    #[prost(uint32, tag = "1")]
    pub first_zone: u32,
    #[prost(uint32, repeated, tag = "2")]
    pub shares: Vec<u32>,
    #[prost(bool, tag = "3")]
    pub deals_right: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Sample {
    #[prost(uint64, tag = "1")]
    pub most_rows: u64,
    #[prost(uint64, tag = "2")]
    pub seed: u64,
}
