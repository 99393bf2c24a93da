//! Recognizes the folders of table formats, in which a log says which files count.
//!
//! Such a folder also holds replaced and deleted rows, so reading all of its files would give wrong answers.

use datafusion::common::{DataFusionError, plan_datafusion_err};

use crate::files::given_options::quoted;

/// The folders in which the formats keep their logs.
pub const LOG_FOLDERS: [&str; 3] = ["_delta_log", "metadata", ".hoodie"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TableFormat {
    Delta,
    Iceberg,
    Hudi,
}

impl TableFormat {
    /// If the file at `path` is part of a log: its format, and the folders down to its table.
    pub fn of_log_file(path: &[String]) -> Option<(Self, &[String])> {
        let (file, folders) = path.split_last()?;
        let is_versioned = file.trim_start_matches('v').starts_with(|first: char| first.is_ascii_digit());
        folders.iter().enumerate().find_map(|(depth, folder)| {
            let format = match folder.as_str() {
                "_delta_log" => Self::Delta,
                "metadata" if is_versioned && file.contains(".metadata.json") => Self::Iceberg,
                ".hoodie" => Self::Hudi,
                _ => return None,
            };
            Some((format, &folders[..depth]))
        })
    }

    /// The error for a `location` with files of such a table.
    pub fn refusal(self, location: &str) -> DataFusionError {
        let advice = match self {
            Self::Delta if cfg!(feature = "delta") => "Name the table's own folder, in FROM or with STORED AS DELTA",
            Self::Delta => "Reading it needs the feature `delta`, which this build lacks",
            Self::Iceberg | Self::Hudi => "That format is not supported; export the table to Parquet",
        };
        let name = match self {
            Self::Delta => "a Delta Lake",
            Self::Iceberg => "an Iceberg",
            Self::Hudi => "a Hudi",
        };
        plan_datafusion_err!(
            "{} has the files of {name} table, of which only its log tells the rows. {advice}",
            quoted(location)
        )
    }
}
