//! Stops a statement whose CSV file DataFusion would misread, and says what to change.

use std::io::Read;

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;

const SAMPLE_BYTES: u64 = 1 << 20;
const SEPARATORS: [(char, &str, &str); 3] =
    [(';', "semicolons", "';'"), ('\t', "tabs", "E'\\t'"), ('|', "bars", "'|'")];

pub fn check_files(state: &SessionState, statement: &Statement) -> Result<()> {
    if let Statement::CreateExternalTable(table) = statement {
        let has_option = |name: &str| table.options.iter().any(|(key, _)| key.to_lowercase().ends_with(name));
        let is_plain_csv = table.file_type.eq_ignore_ascii_case("csv") && !has_option("compression");
        return table
            .locations
            .iter()
            .filter(|_| is_plain_csv)
            .try_for_each(|path| check(path, has_option("delimiter")));
    }
    let tables = state.resolve_table_references(statement)?;
    let mut files = tables.iter().map(|table| table.table()).filter(|name| name.to_lowercase().ends_with(".csv"));
    files.try_for_each(|path| check(path, false))
}

fn check(path: &str, has_delimiter: bool) -> Result<()> {
    // Reading from a pipe would take its rows away, and DataFusion reports a file that cannot be read.
    let mut sample = Vec::new();
    let is_file = std::fs::metadata(path).is_ok_and(|file| file.is_file());
    if !is_file || std::fs::File::open(path).and_then(|file| file.take(SAMPLE_BYTES).read_to_end(&mut sample)).is_err()
    {
        return Ok(());
    }

    let convert =
        |from: &str| format!("only UTF-8 can be read. Convert it: iconv -f {from} -t UTF-8 '{path}' > utf8.csv");
    if sample.iter().take(8).any(|&byte| byte == 0) {
        return plan_err!("'{path}' is UTF-16 or UTF-32, and {}", convert("UTF-16"));
    }
    // The sample may end within a character.
    if let Some(error) = std::str::from_utf8(&sample).err().filter(|error| error.error_len().is_some()) {
        let line = 1 + sample[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
        return plan_err!(
            "line {line} of '{path}' is in another encoding, such as Windows-1252, and {}",
            convert("WINDOWS-1252")
        );
    }

    let text = String::from_utf8_lossy(&sample);
    let unquoted: String = text.lines().next().unwrap_or_default().split('"').step_by(2).collect();
    match SEPARATORS.into_iter().find(|(separator, ..)| unquoted.contains(*separator)) {
        Some((_, name, literal)) if !has_delimiter && !unquoted.contains(',') => plan_err!(
            "'{path}' is separated by {name}, not commas. Name the separator: \
             CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{path}' OPTIONS ('format.delimiter' {literal})"
        ),
        _ => Ok(()),
    }
}
