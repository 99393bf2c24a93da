//! The columns that Prefap's logical plans add for a while, and by which its rules know those plans again.

use datafusion::common::DFSchema;

#[derive(Debug, Clone, Copy)]
pub enum Helper {
    /// `row_number() OVER ()`, which only tells rows apart.
    RowId,
    /// A match's place among those of its row.
    Rank,
    /// The same, if all that uses it and the row id is one filter `rank <= count`.
    FinalRank,
    /// An outer column on its way through the aggregate of its row's pairs.
    Carried,
    /// Anything that no rule looks for.
    Other,
}

impl Helper {
    fn prefix(self) -> &'static str {
        match self {
            Self::RowId => "__prefap_row",
            Self::Rank => "__prefap_rank",
            Self::FinalRank => "__prefap_best",
            Self::Carried => "__prefap_outer",
            Self::Other => "__prefap_value",
        }
    }

    /// A name that none of `schemas` has.
    pub fn name_beside(self, schemas: &[&DFSchema]) -> String {
        let mut name = self.prefix().to_owned();
        while schemas.iter().any(|schema| schema.has_column_with_unqualified_name(&name)) {
            name.push('_');
        }
        name
    }

    /// One of several, for a node whose other columns are all helpers.
    pub fn numbered(self, number: usize) -> String {
        format!("{}{number}", self.prefix())
    }

    pub fn is_named(self, name: &str) -> bool {
        name.trim_end_matches(|end: char| end == '_' || end.is_ascii_digit()) == self.prefix()
    }
}
