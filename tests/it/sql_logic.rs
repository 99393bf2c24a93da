//! Runs the SQL logic tests in `tests/slt`.

use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::harness::{Setup, run};

struct Session(SessionContext);

#[async_trait::async_trait]
impl AsyncDB for Session {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let outcome = run(&self.0, sql).await?;
        // A plan is one value of many lines. Its indentation is kept as dashes, since blanks are not compared.
        let lines = outcome.rows().join("\n").replace("physical_plan ", "");
        let indented = |line: &str| "-".repeat(line.len() - line.trim_start().len()) + line.trim();
        let rows = lines.lines().filter(|line| !line.is_empty()).map(|line| vec![indented(line)]).collect();
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any], rows })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
async fn sql_logic_tests_pass() {
    let setup = Setup::default()
        .with("datafusion.explain.physical_plan_only", true)
        .with("datafusion.catalog.information_schema", true);
    let files: Vec<_> = std::fs::read_dir("tests/slt").unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        let mut runner = Runner::new(|| async { Ok(Session(setup.context(&[]))) });
        // `PREFAP_UPDATE_SLT=1` rewrites the expected results, for review with `git diff`.
        if std::env::var_os("PREFAP_UPDATE_SLT").is_some() {
            use sqllogictest::{default_column_validator, default_normalizer, default_validator};
            let update =
                runner.update_test_file(&file, " ", default_validator, default_normalizer, default_column_validator);
            update.await.unwrap();
        } else if let Err(error) = runner.run_file_async(&file).await {
            panic!("{}", error.display(false));
        }
    }
}
