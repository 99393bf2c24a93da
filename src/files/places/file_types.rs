//! Tells the format of a file by the ending of its name.

const COMPRESSED: [&str; 5] = ["gz", "bgz", "bz2", "xz", "zst"];

/// The format that a name's extension stands for.
pub fn named_type(name: &str) -> Option<&'static str> {
    match extension_of(name).as_str() {
        "csv" | "tsv" => Some("CSV"),
        "json" | "jsonl" | "ndjson" => Some("JSON"),
        "parquet" => Some("PARQUET"),
        "arrow" => Some("ARROW"),
        "avro" => Some("AVRO"),
        "bed" => Some("BED"),
        "gtf" | "gff" | "gff3" => Some("GTF"),
        "vcf" => Some("VCF"),
        _ => None,
    }
}

/// The `STORED AS` format that reads files of a `named_type`.
pub fn stored_as(named_type: &'static str) -> &'static str {
    if standard_names(named_type).is_empty() { named_type } else { "CSV" }
}

/// The columns of a tab-separated format of genomics, as its specification has them. Empty for any other format.
pub fn standard_names(named_type: &str) -> &'static [&'static str] {
    match named_type {
        "BED" => &[
            "chrom",
            "start",
            "end",
            "name",
            "score",
            "strand",
            "thick_start",
            "thick_end",
            "item_rgb",
            "block_count",
            "block_sizes",
            "block_starts",
        ],
        "GTF" => &["chrom", "source", "feature", "start", "end", "score", "strand", "frame", "attributes"],
        "VCF" => &["chrom", "pos", "id", "ref", "alt", "qual", "filter", "info"],
        _ => &[],
    }
}

/// The extension in lower case, without any compression suffix: `csv` for `a.CSV.gz`.
fn extension_of(name: &str) -> String {
    let name = name.rsplit(['/', '\\']).next().unwrap_or(name).to_lowercase();
    let stem = name.rsplit_once('.').filter(|(_, last)| COMPRESSED.contains(last)).map_or(&*name, |(stem, _)| stem);
    stem.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned()
}

/// Which files of a folder or a pattern belong to a table.
#[derive(Debug, Clone, Copy)]
pub enum FileFilter {
    All,
    /// The files for which `named_type` gives this format.
    Named(Option<&'static str>),
    /// All but the files whose names stand for another `STORED AS` format than this.
    Compatible(Option<&'static str>),
}

impl FileFilter {
    pub fn keeps(self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Named(file_type) => named_type(name) == file_type,
            Self::Compatible(format) => named_type(name).is_none_or(|named| Some(stored_as(named)) == format),
        }
    }
}
