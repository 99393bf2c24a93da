//! `FileSession`: subfolders, patterns, Hive partitions, and the folders of table formats.

use crate::files::Folder;

impl Folder {
    /// As `text`, with `~` for the folder.
    pub async fn within(&self, sql: &str) -> String {
        self.text(&self.rooted(sql)).await
    }

    pub fn rooted(&self, sql: &str) -> String {
        sql.replace("'~", &format!("'{}", self.folder.path().display()))
    }

    /// Saves a file whose one row has its own path as `p`.
    async fn add(&mut self, path: &str) {
        if path.ends_with(".parquet") {
            self.within(&format!("COPY (SELECT '{path}' AS p) TO '~/{path}'")).await;
        } else {
            self.save(path, format!("p\n{path}\n"));
        }
    }
}

#[tokio::test]
async fn all_subfolders_count_and_wildcards_work_at_any_level() {
    for ending in ["csv", "parquet"] {
        let mut folder = Folder::new();
        for path in ["top", "_under", "day=2", "jan/a", "jan/x/b", "feb/c", "_temporary/0/d", ".git/e", "jan/.f"] {
            folder.add(&format!("logs/{path}.{ending}")).await;
        }
        folder
            .save("logs/_SUCCESS", "done")
            .save("logs/_notes.json", "{}")
            .save(&format!("logs/top.{ending}.crc"), "x");
        for (place, expected) in [
            ("logs", "_under day=2 feb/c jan/a jan/x/b top"),
            ("logs/*", "_under day=2 feb/c jan/a jan/x/b top"),
            ("logs/*.E", "_under day=2 top"),
            ("logs/*/*.E", "feb/c jan/a"),
            ("logs/**/*.E", "_under day=2 feb/c jan/a jan/x/b top"),
            ("**/x/*", "jan/x/b"),
            ("l*/j??", "jan/a jan/x/b"),
            ("logs/jan/../[ef]*/", "feb/c"),
            ("logs/_t*/*/*.E", "_temporary/0/d"),
        ] {
            let found = folder.within(&format!("SELECT p FROM '~/{}'", place.replace('E', ending))).await;
            let found = found.replace("logs/", "").replace(&format!(".{ending}"), "").replace('|', " ");
            assert_eq!(found, expected, "{place}");
        }
        for columns in ["", "(p TEXT)"] {
            let create =
                format!("CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS {ending} LOCATION '~/logs/jan'");
            assert_eq!(folder.within(&format!("{create}; SELECT count(p) FROM t")).await, "2");
        }
    }
}

#[test]
fn a_table_may_take_the_name_of_a_folder() {
    let mut folder = Folder::new();
    folder.save("logs/2023/a.csv", "v\n1\n").save("mixed/a/a.csv", "v\n1\n").save("mixed/b/b.csv", "w\n2\n");
    for (sql, expected) in [
        ("CREATE VIEW logs AS SELECT v + 1 FROM 'logs/2023/*.csv'; SELECT * FROM logs", "2"),
        ("CREATE TABLE logs AS SELECT v + 2 FROM 'logs'; SELECT * FROM logs", "3"),
        ("CREATE TABLE IF NOT EXISTS logs (v INT); SELECT count(*) FROM logs", "0"),
        (
            "DROP TABLE IF EXISTS mixed; CREATE EXTERNAL TABLE mixed STORED AS CSV LOCATION 'mixed/b'; \
             SELECT * FROM mixed",
            "2",
        ),
        (
            "CREATE EXTERNAL TABLE t (x INT) STORED AS JSON LOCATION 'new/'; INSERT INTO t VALUES (4); SELECT * FROM t",
            "4",
        ),
    ] {
        let output = crate::cli::command(&["--format", "csv", "-c", sql]).current_dir(&folder.folder).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).lines().last(), Some(expected), "{sql}\n{output:?}");
    }
}

#[tokio::test]
async fn a_data_file_counts_although_its_name_starts_like_a_markers() {
    let mut folder = Folder::new();
    folder.save("t/_success_rates.csv", "v\n1\n").save("t/_metadata.csv", "v\n2\n").save("t/_SUCCESS", "v\n4\n");
    assert_eq!(
        folder.within("CREATE EXTERNAL TABLE t (v INT) STORED AS CSV LOCATION '~/t'; SELECT v FROM t").await,
        "1|2"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_link_back_to_its_folder_repeats_no_rows() {
    let mut folder = Folder::new();
    folder.add("t/x/a.csv").await;
    std::os::unix::fs::symlink("..", folder.folder.path().join("t/x/up")).unwrap();
    assert_eq!(folder.within("SELECT count(*) FROM '~/t'").await, "1");
}

async fn partitioned(ending: &str) -> Folder {
    let mut folder = Folder::new();
    for keys in [
        "month=9/day=2024-09-30/zip=01234",
        "month=10/day=2024-10-01/zip=98765",
        "month=__HIVE_DEFAULT_PARTITION__/day=NULL/zip=__HIVE_DEFAULT_PARTITION__",
    ] {
        folder.add(&format!("t/{keys}/a.{ending}")).await;
    }
    folder.within(&format!("CREATE EXTERNAL TABLE t STORED AS {ending} LOCATION '~/t'")).await;
    folder
}

#[tokio::test]
async fn partition_keys_have_types_and_still_compare_with_text() {
    for ending in ["csv", "parquet"] {
        let folder = partitioned(ending).await;
        for table in ["t", "'~/t'", "'~/t/*/*/*/*'", &format!("'~/t/*.{ending}'")] {
            let totals = format!("SELECT max(month) + 1, count(month), min(day) + 1, min(zip), count(*) FROM {table}");
            assert_eq!(folder.within(&totals).await, "11 2 2024-10-01 01234 3");
        }
        for (condition, expected) in [
            ("month = '9'", "9"),
            ("month IN ('10', 'all')", "10"),
            ("month = 'all'", ""),
            ("month LIKE '1%'", "10"),
            ("month > 9", "10"),
            ("month IS NULL", "NULL"),
            ("day = '2024-09-30'", "9"),
            ("day >= '2024-10'", "10"),
            ("day BETWEEN '2024-09-30 12:00' AND '2025'", "10"),
            ("day LIKE '2024-09-%'", "9"),
            ("day ~ '-01$'", "10"),
            ("zip = '01234'", "9"),
            ("EXISTS (SELECT * FROM (VALUES ('9'), ('all')) v(m) WHERE m = month)", "9"),
        ] {
            assert_eq!(folder.within(&format!("SELECT month FROM t WHERE {condition}")).await, expected, "{condition}");
        }
        assert_eq!(
            folder.within("SELECT zip FROM t JOIN (VALUES ('9'), ('all')) v(month) USING (month)").await,
            "01234"
        );
        assert_eq!(folder.within("SELECT count(*) FROM t HAVING max(day) LIKE '2024%'").await, "3");
        assert_eq!(folder.within("SELECT d FROM (SELECT day AS d FROM t) WHERE d LIKE '%01'").await, "2024-10-01");
    }
}

#[tokio::test]
async fn a_pruned_folder_is_not_read() {
    for ending in ["csv", "parquet"] {
        let mut folder = partitioned(ending).await;
        folder.save(&format!("t/month=11/day=2024-11-01/zip=1/broken.{ending}"), "p\n\"");
        for condition in ["month = 9", "month < '10'", "day LIKE '2024-09%'", "month + 1 = 10 AND p <> ''"] {
            assert_eq!(folder.within(&format!("SELECT count(p) FROM t WHERE {condition}")).await, "1");
        }
        folder.error("SELECT count(p) FROM t").await;
        let error = folder.save(&format!("t/month=soon/a.{ending}"), "p").error("SELECT * FROM t").await;
        assert!(error.contains("month=soon") && error.contains("Int64"), "{error}");
    }
}

#[tokio::test]
async fn partitions_go_with_any_layout_of_folders_and_files() {
    let mut folder = Folder::new();
    folder.save("t/2024/k=a%2Fb/x/a.csv", "v;w;\n1,5;1;\n").save("t/k=c/b.csv", "v;w;\n2,5;2;\n");
    folder.save("t/c.csv", "v;w;\n3,5;3;\n");
    assert_eq!(folder.within("SELECT v, w, k FROM '~/t'").await, "1.5 1 a/b|2.5 2 c|3.5 3 NULL");
    assert_eq!(folder.within("SELECT k, w FROM '~/t' WHERE k = 'c'").await, "c 2");
    folder.save("days/d=20240301/a.csv", "v\n1\n").save("days/d=20240402/a.csv", "v\n2\n");
    assert_eq!(folder.within("SELECT v FROM '~/days' WHERE d >= '202404' AND d > 20240101").await, "2");
    folder.save("kept/k=1/a.csv", "k,v\n1,2\n");
    assert_eq!(folder.within("SELECT * FROM '~/kept'").await, "1 2");

    let create = "CREATE EXTERNAL TABLE d (v INT, m INT) STORED AS CSV PARTITIONED BY (m) LOCATION '~/d/'";
    folder.save("d/m=09/a.csv", "v\n1\n").within(&format!("{create}; INSERT INTO d VALUES (2, 9), (3, NULL)")).await;
    assert_eq!(folder.within("SELECT v FROM d WHERE m = 9").await, "1|2");
    assert_eq!(folder.within("SELECT v FROM d WHERE m IS NULL").await, "3");
    let empty = "CREATE EXTERNAL TABLE e (v INT, m DATE) STORED AS JSON PARTITIONED BY (m) LOCATION '~/e/'";
    folder.within(&format!("{empty}; INSERT INTO e VALUES (1, NULL)")).await;
    folder.save("e/m=2024-01-01/_data", "{\"v\": 2}").save("e/notes/a.csv", "x\n1\n");
    assert_eq!(folder.text("SELECT * FROM e").await, "1 NULL|2 2024-01-01");
    let rows = "SELECT value AS v, nullif(value, 1) AS k FROM range(3)";
    let written = format!("COPY ({rows}) TO '~/w/' STORED AS PARQUET PARTITIONED BY (k); SELECT * FROM '~/w'");
    assert_eq!(folder.within(&written).await, "0 0|1 NULL|2 2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_partitioned_table_takes_its_types_from_a_sample_and_checks_each_files_layout() {
    let (mut folder, rows) = (Folder::new(), format!("1,{}\n", "x".repeat(1000)).repeat(2400));
    for part in 10..26 {
        folder.save(&format!("t/k={part}/a.csv"), format!("v,s\n{rows}"));
    }
    assert_eq!(folder.within("SELECT sum(v) FROM '~/t'").await, "38400");
    // Every second file is in the sample, and this one is not.
    folder.save("t/k=11/a.csv", "s,v\n7,8\n");
    assert_eq!(folder.within("SELECT sum(v) FROM '~/t' WHERE k > 11").await, "33600");
    let error = folder.error(&folder.rooted("SELECT sum(v) FROM '~/t'")).await;
    assert!(error.contains("k=11/a.csv") && error.contains("s, v"), "{error}");
    assert_eq!(folder.save("t/k=11/a.csv", "v;s\nN/A;a\n2;b\n").within("SELECT sum(v) FROM '~/t'").await, "36002");
}

#[tokio::test]
async fn a_table_format_is_never_read_as_loose_files() {
    for (log, name) in [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ] {
        let mut folder = Folder::new();
        folder.save(&format!("lake/t/{log}"), "{\"remove\": {\"path\": \"old.parquet\"}}\n");
        for path in ["old", "data/k=1/a", "k=1/a"] {
            folder.add(&format!("lake/t/{path}.parquet")).await;
        }
        for place in ["lake", "lake/t", "lake/t/*.parquet", "lake/**/*.parquet", "lake/t/k=1", "lake/t/data/k=1/*"] {
            for sql in ["SELECT * FROM", "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION"] {
                let error = folder.error(&folder.rooted(&format!("{sql} '~/{place}'"))).await;
                assert!(error.contains(name), "{place}: {error}");
            }
        }
        assert_eq!(folder.within("SELECT count(*) FROM '~/lake/t/old.parquet'").await, "1");
    }
}

/// Saves a Delta Lake table `t` of the rows `new 1` and `other 2`, in which `new` has replaced `old`.
#[cfg(feature = "delta")]
pub async fn save_delta(folder: &mut Folder) {
    use serde_json::json;

    let mut add = Vec::new();
    for (name, key) in [("old", "1"), ("other", "2"), ("new", "1")] {
        let path = format!("k={key}/{name}.parquet");
        folder.within(&format!("COPY (SELECT '{name}' AS p) TO '~/t/{path}'")).await;
        let size = folder.folder.path().join("t").join(&path).metadata().unwrap().len();
        add.push(json!({"add": {
            "path": path, "size": size, "partitionValues": {"k": key}, "modificationTime": 1, "dataChange": true
        }}));
    }
    let field = |name, kind| json!({"name": name, "type": kind, "nullable": true, "metadata": {}});
    let schema = json!({"type": "struct", "fields": [field("p", "string"), field("k", "long")]}).to_string();
    let protocol = json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}});
    let metadata = json!({"metaData": {
        "id": "t", "format": {"provider": "parquet", "options": {}}, "schemaString": schema,
        "partitionColumns": ["k"], "configuration": {}
    }});
    let remove = json!({"remove": {"path": "k=1/old.parquet", "dataChange": true}});
    folder.save("t/_delta_log/00000000000000000000.json", format!("{protocol}\n{metadata}\n{}\n{}", add[0], add[1]));
    folder.save("t/_delta_log/00000000000000000001.json", format!("{remove}\n{}", add[2]));
}

#[cfg(feature = "delta")]
#[tokio::test(flavor = "multi_thread")]
async fn a_delta_table_has_the_rows_of_its_latest_version() {
    let mut folder = Folder::new();
    save_delta(&mut folder).await;
    assert_eq!(folder.within("SELECT p, k FROM '~/t'").await, "new 1|other 2");
    folder.within("CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '~/t/'").await;
    assert_eq!(folder.text("SELECT a.p, b.p FROM t a JOIN t b ON a.k < b.k").await, "new other");
    folder.error("INSERT INTO t VALUES ('more', 3)").await;
}
