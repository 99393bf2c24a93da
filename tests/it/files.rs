//! `FileSession`: detection of formats, encodings, headers and types in CSV and JSON files.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType::{Date32, Float64, Int64, Timestamp, Utf8};
use datafusion::arrow::datatypes::{Field, Schema, TimeUnit};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::memory::InMemory;
use datafusion::prelude::{CsvReadOptions, SessionContext};
use datafusion_prefap::{FileSession, PrefapSessionContextExt, PrefapSessionStateBuilderExt};
use futures::{TryStreamExt, stream};
use rand::prelude::*;
use tempfile::TempDir;

use crate::harness::{pick, rows, seeds, sorted_rows};

/// In statements, `@` stands for the file that was saved last.
pub struct Folder {
    pub folder: TempDir,
    pub session: FileSession,
    last: PathBuf,
}

impl Folder {
    pub fn new() -> Self {
        let session = FileSession::new(SessionStateBuilder::new().with_default_features().with_prefap());
        Self { folder: TempDir::new().unwrap(), session, last: PathBuf::new() }
    }

    pub fn save(&mut self, name: &str, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.last = self.folder.path().join(name);
        std::fs::create_dir_all(self.last.parent().unwrap()).unwrap();
        std::fs::write(&self.last, bytes).unwrap();
        self
    }

    /// The rows of the last statement.
    pub async fn run(&self, sql: &str) -> Result<Vec<String>> {
        let mut batches = Vec::new();
        for statement in sql.split("; ") {
            let statement =
                statement.replace('@', &format!("'{}'", self.last.display().to_string().replace('\'', "''")));
            batches = self.session.sql(&statement).await?.collect().await?;
        }
        Ok(if sql.contains("DESCRIBE") { rows(&batches) } else { sorted_rows(&batches) })
    }

    pub async fn text(&self, sql: &str) -> String {
        self.run(sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}")).join("|")
    }

    pub async fn error(&self, sql: &str) -> String {
        self.run(sql).await.expect_err(sql).to_string()
    }
}

pub async fn gzip(bytes: Vec<u8>) -> Vec<u8> {
    let packed = FileCompressionType::GZIP.convert_to_compress_stream(Box::pin(stream::iter([Ok(bytes.into())])));
    packed.unwrap().map_ok(Vec::from).try_concat().await.unwrap()
}

fn grouped(whole: u32, separator: &str) -> String {
    match whole {
        0..1000 => whole.to_string(),
        _ => format!("{}{separator}{:03}", grouped(whole / 1000, separator), whole % 1000),
    }
}

struct Order {
    item: &'static str,
    cents: Option<u32>,
    at: chrono::NaiveDateTime,
}

/// One way to save a table.
#[derive(Debug, Clone, Copy)]
struct Style {
    delimiter: &'static str,
    padding: &'static str,
    quotes_all: bool,
    decimal: &'static str,
    thousands: &'static str,
    missing: &'static str,
    date: &'static str,
    time: &'static str,
    line_end: &'static str,
}

impl Style {
    const CLEAN: Self = Self {
        delimiter: ",",
        padding: "",
        quotes_all: false,
        decimal: ".",
        thousands: "",
        missing: "",
        date: "%Y-%m-%d",
        time: "T%H:%M:%S",
        line_end: "\n",
    };

    fn random(rng: &mut StdRng) -> Self {
        let (decimal, thousands) =
            pick(rng, &[(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u{a0}")]);
        let dates = [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%-m/%-d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%-d %b %Y",
            "%B %-d, %Y",
            "%d-%b-%y",
            "%d/%m/%y",
            "%m-%d-%Y",
            "%a, %d %b %Y",
        ];
        Self {
            delimiter: pick(rng, &[",", ",", ";", "\t", "|"]),
            padding: pick(rng, &["", "", " "]),
            quotes_all: rng.random_ratio(1, 5),
            decimal,
            thousands,
            missing: pick(rng, &["", "N/A", "NULL", "-", "NA", "#N/A", "\\N"]),
            date: pick(rng, &dates),
            time: pick(rng, &[" %H:%M:%S", " %-H:%M", " %-I:%M:%S %p", "T%H:%M:%SZ", " %H:%M +0000"]),
            line_end: pick(rng, &["\n", "\r\n", "\r"]),
        }
    }

    fn line<S: AsRef<str>>(&self, cells: [S; 5]) -> String {
        let quote = |cell: S| match cell.as_ref() {
            cell if self.quotes_all || cell.contains(self.delimiter) || cell.contains(['"', '\n']) => {
                format!("\"{}\"", cell.replace('"', "\"\""))
            }
            cell => cell.to_owned(),
        };
        cells.map(quote).join(&format!("{}{}", self.delimiter, self.padding)) + self.line_end
    }

    fn lines(&self, orders: &[Order]) -> Vec<String> {
        let amount = |cents: u32| format!("{}{}{:02}", grouped(cents / 100, self.thousands), self.decimal, cents % 100);
        let line = |(id, Order { item, cents, at }): (usize, &Order)| {
            let (day, time) = (at.format(self.date).to_string(), at.format(self.time));
            self.line([
                &id.to_string(),
                *item,
                &cents.map_or(self.missing.to_owned(), amount),
                &day,
                &format!("{day}{time}"),
            ])
        };
        orders.iter().enumerate().map(line).collect()
    }
}

const NAMES: [&str; 5] = ["id", "item", "amount", "day", "at"];

#[tokio::test(flavor = "multi_thread")]
async fn every_way_to_save_a_table_gives_the_same_rows() {
    let types = [Int64, Utf8, Float64, Date32, Timestamp(TimeUnit::Second, None)];
    let schema =
        Schema::new(Vec::from_iter(NAMES.into_iter().zip(types).map(|(name, own)| Field::new(name, own, true))));
    let mut misread = Vec::new();
    for (case, mut rng) in seeds(300) {
        let items = ["bolt", "crème brûlée", "pump, large", "7\" pipe", "two\nlines", "NA", "a;b|c"];
        let count = if case % 100 == 0 { 30_000 } else { pick(&mut rng, &[3, 8, 60, 1500]) };
        let order = |row: usize| {
            // The last day settles the order of day and month.
            let day = if row + 1 == count { 28 } else { rng.random_range(1..=if case % 2 == 0 { 12 } else { 28 }) };
            let day = if row == 0 { 2 } else { day };
            let date = chrono::NaiveDate::from_ymd_opt(2024, rng.random_range(1..=12), day).unwrap();
            let at = date.and_hms_opt(rng.random_range(0..24), rng.random_range(0..60), 0).unwrap();
            let cents = (row < 2 || rng.random_ratio(9, 10))
                .then(|| rng.random_range(0..300_000_000) >> rng.random_range(0..20));
            Order { item: if row == 1 { items[1] } else { pick(&mut rng, &items) }, cents, at }
        };
        let (orders, style) = (Vec::from_iter((0..count).map(order)), Style::random(&mut rng));
        let mut folder = Folder::new();
        folder.save("clean.csv", Style::CLEAN.line(NAMES) + &Style::CLEAN.lines(&orders).concat());
        let options = CsvReadOptions::new().schema(&schema).newlines_in_values(true);
        let expected = SessionContext::new().read_csv(folder.last.to_str().unwrap(), options).await.unwrap();
        let expected = sorted_rows(&expected.collect().await.unwrap());

        let (mut lines, end) = (style.lines(&orders), style.line_end);
        for empty in [style.line([""; 5]), end.to_owned(), format!("  {end}")] {
            if rng.random_ratio(1, 4) {
                lines.insert(rng.random_range(1..=lines.len()), empty);
            }
        }
        let (header, columns) = match rng.random_range(0..5) {
            0 => (String::new(), "column_1, column_2, column_3, column_4, column_5"),
            1 => (style.line(NAMES.map(str::to_uppercase)), "id, item, amount, day, at"),
            _ => (style.line(NAMES), "id, item, amount, day, at"),
        };
        let titles = [
            String::new(),
            format!("sep={}{end}", style.delimiter),
            format!("Orders of 2024{end}{end}"),
            style.line(["Orders", "", "", "", ""]) + &style.line([""; 5]),
            format!("# Exported: 2024-05-01{end}# By: a, b{end}"),
        ];
        let title = pick(&mut rng, &titles[..if header.is_empty() { 4 } else { 5 }]);
        let text = format!("{title}{header}{}", lines.concat());
        let text = if rng.random() { text.strip_suffix(end).unwrap() } else { &text };
        let bytes = match rng.random_range(0..6) {
            0 => format!("\u{feff}{text}").into_bytes(),
            1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            2 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            3 => text.chars().map(|own| own as u8).collect(),
            _ => text.as_bytes().to_vec(),
        };
        let name = pick(&mut rng, &["a.csv", "a.TXT", "it's [1].tsv", "a.csv.gz", "a.dat"]);
        folder.save(name, if name.ends_with("gz") { gzip(bytes).await } else { bytes });
        let context = format!("{case} {name} {style:?}\n{text:.400}");
        match folder.run(&format!("SELECT {columns} FROM @")).await {
            Ok(found) if found == expected => {}
            Ok(found) => misread.push(format!("{:?}\n{context}", found.iter().zip(&expected).find(|(a, b)| a != b))),
            Err(error) => misread.push(format!("{error}\n{context}")),
        }
    }
    assert!(misread.is_empty(), "{}", misread.join("\n\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn types_hold_for_the_whole_file() {
    for (usual, last, data_type, expected) in [
        ("", "7", "Int64", "7"),
        ("12", "1.5", "Float64", "1.5"),
        ("12", "N/A", "Int64", "NULL"),
        ("12", " 7 ", "Int64", "7"),
        ("12", "07", "Utf8", "07"),
        ("12", "99999999999999999999", "Utf8", "99999999999999999999"),
        ("12", "\"1,250.75\"", "Float64", "1250.75"),
        ("1.250", "\"1.250,5\"", "Float64", "1250.5"),
        ("1.5", "soon", "Utf8", "soon"),
        ("true", "maybe", "Utf8", "maybe"),
        ("2024-01-02", "2024-01-02 03:04:05.678", "Timestamp(ms)", "2024-01-02T03:04:05.678"),
        ("01/02/2024", "01/13/2024", "Date32", "2024-01-13"),
        ("10:30", "9:05", "Time64(ns)", "09:05:00"),
        ("a", "\"b\nc\"", "Utf8", "b\nc"),
    ] {
        let lines = String::from_iter((1..120_000).map(|id| format!("{id},{usual},some text\n")));
        let mut folder = Folder::new();
        folder.save("a.csv", format!("id,v,w\n{lines},,\n0,{last},x\n"));
        assert_eq!(folder.run("DESCRIBE @").await.unwrap()[1], format!("v {data_type} YES"), "{last}");
        assert_eq!(folder.text("SELECT v FROM @ WHERE id = 0 OR id IS NULL").await, expected);
    }
    let mut folder = Folder::new();
    folder
        .save("late.csv", [b"v\n".to_vec(), b"plain\n".repeat(400_000), b"cr\xe8me br\xfbl\xe9e\n".to_vec()].concat());
    assert_eq!(folder.text("SELECT v FROM @ WHERE v <> 'plain'").await, "crème brûlée");
    let lines = "{\"v\": 1, \"n\": {\"a\": [1]}}\n".repeat(90_000);
    folder.save("late.json", lines + "{\"v\": 1.5, \"n\": {\"a\": [2.5]}, \"w\": \"new\"}\n");
    assert_eq!(folder.text("SELECT v, n, w FROM @ WHERE v > 1").await, "1.5 {a: [2.5]} new");
}

#[tokio::test]
async fn what_datafusion_reads_right_stays_as_it_is() {
    for (name, text) in [
        ("a.csv", "Country,2019,2020\nNA,1.5,2\nDE,3,4\n"),
        ("a.csv", "0,1,2\n5,6,7\n8,9,10\n"),
        ("a.csv", ",a\n0,x\n1, y \n2,z\n"),
        ("a.csv", "name,note\nAnn,a;b;c\nBob,\"d\ne\"\n"),
        ("a.csv", "tags\na|b\nc|d\n"),
        ("a.csv", "full name\nAnn Lee\nBob Ray\n"),
        (
            "a.csv",
            "ip,version,at,price,x\n192.168.100.200,1.2.10,09:30:00,$5,1.250\n172.116.100.101,1.3.11,10:00:00,$12,NaN\n",
        ),
        ("a.csv", "a,b,c,d\nTRUE,2024-01-02T03:04:05+01:00,,1e3\nfalse,2024-01-02T03:04:05.5Z,,-inf\n"),
        ("a.csv", "a,b\n"),
        ("a.csv", "country,2019,2020\nA,1200,30\nB,1950,5\nC,800,7\n"),
        ("a.csv", "name,1,2,3\nA,10,20,30\nB,40,50,60\n"),
        ("a.csv", "name,0.25,0.5,0.75\nA,10.1,12.5,19.5\n"),
        ("a.csv", "name,,score\nann,x,absent\nbob,x,y\ncy,z,4\n"),
        ("a.csv", "file path\na;b\nc;d\n"),
        ("a.csv", "start time\n2024-01-01 10:00:00\n2024-01-02 11:00:00\n"),
        ("a.csv", "phone number\n555 1234\n555 9876\n"),
        ("a.csv", "name,sales\nShell,3\nTotal,4\n"),
        ("a.json", "{\"z\": \"2024-01-02\", \"a\": {\"b\": [1, 2]}, \"c\": \"12\"}\n{\"z\": null, \"c\": \"\"}\n"),
    ] {
        let mut folder = Folder::new();
        folder.save(name, text);
        let (stock, sql) =
            (SessionContext::new().enable_url_table(), format!("SELECT * FROM '{}'", folder.last.display()));
        let (ours, theirs) = (folder.session.sql(&sql).await.unwrap(), stock.sql(&sql).await.unwrap());
        let columns = |schema: &datafusion::common::DFSchema| {
            Vec::from_iter(schema.fields().iter().map(|own| format!("{} {}", own.name(), own.data_type())))
        };
        assert_eq!(columns(ours.schema()), columns(theirs.schema()), "{text}");
        assert_eq!(folder.run(&sql).await.unwrap(), sorted_rows(&theirs.collect().await.unwrap()), "{text}");
    }
}

#[tokio::test]
async fn an_ambiguity_names_the_column_a_value_and_a_statement_that_settles_it() {
    for (text, value, settled) in [
        ("id,v\n1,01/02/2024\n2,03/04/2024\n", "01/02/2024", "2024-02-01|2024-04-03"),
        ("id,v\n1,24/02/13\n2,24/03/30\n", "24/02/13", "2013-02-24|2030-03-24"),
        ("id,v\n1,24-01-15\n2,25-02-15\n", "24-01-15", "2015-01-24|2015-02-25"),
        ("id;v\n1;1.250\n2;87\n", "1.250", "1250|87"),
        ("id,v\n1,\"1,250\"\n2,\"2,500\"\n", "1,250", "1.25|2.5"),
    ] {
        let mut folder = Folder::new();
        assert_eq!(folder.save("it's.csv", text).text("SELECT id FROM @").await, "1|2");
        let message = folder.error("SELECT v FROM @").await;
        assert!(message.contains("column v is ambiguous: line 2") && message.contains(value), "{message}");
        let fix = &message[message.find("CREATE").unwrap()..];
        assert_eq!(folder.text(&format!("{fix}; SELECT v FROM t")).await, settled);
    }
    // Another column, or the custom of the spelling, settles these.
    for (text, expected) in [
        ("v,w\n01/02/2024,01/13/2024\n", "2024-01-02"),
        ("v,w\n01.02.2024,x\n", "2024-02-01"),
        ("v;w\n1.250;0,5\n", "1250"),
        ("v,w\n\"1,250\",x\n87,y\n", "1250|87"),
        ("amount\n9,5\n120,25\n", "120.25|9.5"),
    ] {
        let sql = if text.starts_with('v') { "SELECT v FROM @" } else { "SELECT * FROM @" };
        assert_eq!(Folder::new().save("a.csv", text).text(sql).await, expected);
    }
}

#[tokio::test]
async fn comparing_numbers_that_are_read_as_text_is_an_error() {
    let join = |table: &str| format!("SELECT count(*) FROM {table} r JOIN {table} s ON r.v < s.v");
    for (values, cause) in [
        ("9 10 about7", "'about7'"),
        ("$9 $10 $7", "'$9'"),
        ("9 10 007", "numbers as text"),
        ("Jan-2024 Feb-2024 Mar-2024", "'Jan-2024'"),
    ] {
        let mut folder = Folder::new();
        folder.save("a.csv", format!("v\n{}\n", values.replace(' ', "\n")));
        assert_eq!(folder.text("SELECT count(v) FROM @ WHERE v <> 'x' AND v < 'z'").await, "3");
        let copied = format!("CREATE TABLE copy AS SELECT * FROM @; {}", join("copy"));
        for sql in [
            join("@"),
            copied,
            "SELECT v FROM @ r WHERE EXISTS (SELECT 1 FROM @ s WHERE r.v BETWEEN s.v AND s.v)".to_owned(),
        ] {
            let message = folder.error(&sql).await;
            assert!(message.contains("column v") && message.contains(cause), "{message}");
        }
        let message = folder.error(&join("@")).await;
        assert_eq!(folder.text(&format!("{}; {}", &message[message.find("CREATE").unwrap()..], join("t"))).await, "3");
    }
    for values in ["007 012 100", "k9 k10 k7", "12A 9B 7C"] {
        let text = format!("v\n{}\n", values.replace(' ', "\n"));
        assert_eq!(Folder::new().save("a.csv", text).text(&join("@")).await, "3");
    }
}

#[tokio::test]
async fn headers_are_told_from_titles_and_from_data() {
    for (text, expected) in [
        ("low,0,10\nmid,10.5,20.5\n", "low 0.0 10.0|mid 10.5 20.5"),
        ("1,2,3\n4,5,6\n", "1 2 3|4 5 6"),
        ("Exported by ann, 2024-01-01\nlo,hi\n1,5\n10,20\n", "1 5|10 20"),
        ("Name:,Sales\nDate:,2024-01-01\n\nid,note\n1,a\n2,b\n", "1 a|2 b"),
        ("# comment\n# another, one\na,b\n1,2\n3,4\n", "1 2|3 4"),
        ("Report\nname,city\nann,rome\nbob,oslo\n", "ann rome|bob oslo"),
        ("Keys,,Values,\na,b,c,d\n1,2,3,5\n4,5,6,8\n", "1 2 3 5|4 5 6 8"),
        ("id,v\n1,2\n2,3\nTotal,5\n", "1 2|2 3"),
        ("id,v\n1,2\nTotal,5.5\nShell,3\nEsso,4\n", "1 2.0|Esso 4.0|Shell 3.0|Total 5.5"),
        ("id,v\n007,2\nTotal,5.5\n008,3\n", "007 2.0|008 3.0|Total 5.5"),
        ("id,v\ntrue,2\nTotal,5\nfalse,3\n", "Total 5|false 3|true 2"),
        ("x y z\n1.5 2 7\n3.5 4 9\n", "1.5 2 7|3.5 4 9"),
        ("day\n13 Sept 2024\n", "2024-09-13"),
    ] {
        assert_eq!(Folder::new().save("a.csv", text).text("SELECT * FROM @").await, expected, "{text}");
    }
}

#[tokio::test]
async fn names_with_capitals_need_no_quotes() {
    let mut folder = Folder::new();
    folder
        .save("a.csv", "Id,Amount\n1,5\n2,20\n")
        .text("CREATE TABLE l(id INT, amount INT) AS VALUES (1, 5), (2, 100)")
        .await;
    for (sql, expected) in [
        ("SELECT Amount AS \"Amount\" FROM @ WHERE \"Id\" = 1", "5"),
        ("SELECT count(*) FROM l WHERE EXISTS (SELECT 1 FROM @ u WHERE amount > 50)", "0"),
        ("SELECT count(*) FROM l WHERE id IN (SELECT id FROM @)", "2"),
        ("SELECT * FROM l NATURAL JOIN @", "1 5"),
    ] {
        assert_eq!(folder.text(sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn an_external_table_follows_its_files() {
    let mut folder = Folder::new();
    folder.save("all/a.csv", "a,b\n1,N/A\n2,3\n");
    let create = format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{}/all/'", folder.folder.path().display());
    assert_eq!(folder.text(&format!("{create}; INSERT INTO t VALUES (4, 5); SELECT * FROM t")).await, "1 NULL|2 3|4 5");
    assert_eq!(folder.save("all/a.csv", "first,second\n6,-\n").text("SELECT * FROM t").await, "4 5|6 NULL");
}

#[tokio::test]
async fn changed_files_are_read_by_the_same_rules() {
    let mut folder = Folder::new();
    let long = format!("a,b\n{}2,N/A\n", "1,1\n".repeat(20_000));
    folder.save("all/a.csv", &long).save("all/a.csv.bak", &long).save("all/notes.md", "no table");
    let all = format!("'{}/all/'", folder.folder.path().display());
    folder.text(&format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION {all}")).await;
    folder.text(&format!("CREATE VIEW v AS SELECT * FROM {all}")).await;
    let totals = ["t", "v"].map(|table| format!("SELECT count(*), sum(b) FROM {table}"));
    folder.save("all/b.csv", "a,b\n3,5\n");
    for sql in &totals {
        assert_eq!(folder.text(sql).await, "20002 20005");
    }
    assert_eq!(folder.save("all/y=1/a.csv", "a,b\n4,10\n").text(&totals[1]).await, "20003 20015");
    for moved in ["b,a\n7,8\n", "a,b,c\n7,8,9\n"] {
        folder.save("all/c.csv", moved);
        for sql in &totals {
            let message = folder.error(sql).await;
            assert!(message.contains("c.csv' now has the columns") && message.contains("with a, b"), "{message}");
        }
    }

    let mut folder = Folder::new();
    let row = "{\"day\": \"13/02/2024\", \"n\": 1}\n";
    folder.save("a.jsonl", row).text("CREATE EXTERNAL TABLE t STORED AS JSON LOCATION @").await;
    assert_eq!(folder.save("a.jsonl", row.repeat(2)).text("SELECT * FROM t").await, "2024-02-13 1|2024-02-13 1");
}

#[tokio::test]
async fn a_folder_of_clean_files_shows_those_that_come_later() {
    let mut folder = Folder::new();
    let create = format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{}/all/'", folder.folder.path().display());
    assert_eq!(folder.save("all/a.csv", "a\n1\n").text(&format!("{create}; SELECT * FROM t")).await, "1");
    assert_eq!(folder.save("all/b.csv", "a\n2\n").text("SELECT * FROM t").await, "1|2");
}

#[tokio::test]
async fn a_remote_table_keeps_its_listing_and_a_local_one_does_not() {
    let mut folder = Folder::new();
    let stores = ["memory://one", "memory://two"].map(|url| {
        let store = Arc::new(InMemory::new());
        folder.session.context().register_object_store(ObjectStoreUrl::parse(url).unwrap().as_ref(), store.clone());
        store
    });
    let put = async |store: usize, path: &str, text: &'static str| {
        stores[store].put(&path.into(), text.into()).await.unwrap();
    };
    put(0, "all/a.csv", "a\n1\n").await;
    folder.save("all/a.csv", "a\n2\n");
    let (both, local) =
        ("SELECT a FROM r UNION ALL SELECT a FROM l", format!("{}/all/", folder.folder.path().display()));
    for (name, location) in [("r", "memory://one/all/"), ("l", &local)] {
        folder.text(&format!("CREATE EXTERNAL TABLE {name} STORED AS CSV LOCATION '{location}'")).await;
    }
    assert_eq!(folder.text(both).await, "1|2");
    put(0, "all/b.csv", "a\n3\n").await;
    assert_eq!(folder.save("all/b.csv", "a\n4\n").text(both).await, "1|2|4");

    // Without a table, the same path in two stores would share one listing.
    put(1, "all/c.csv", "a\n5\n").await;
    assert_eq!(folder.text("SELECT a FROM 'memory://one/all/'").await, "1|3");
    assert_eq!(folder.text("SELECT a FROM 'memory://two/all/'").await, "5");
}

#[tokio::test]
async fn an_open_end_in_the_year_9999_costs_only_the_nanoseconds() {
    for (near, far) in [("2024-02-13", "9999-12-31"), ("13.02.2024", "31.12.9999")] {
        let rows = format!("until\n{}", format!("{near} 01:02:03.1234567\n").repeat(3000));
        let latest = async |text: &str| Folder::new().save("a.csv", text).text("SELECT max(until) FROM @").await;
        assert_eq!(latest(&rows).await, "2024-02-13T01:02:03.123456700");
        assert_eq!(latest(&format!("{rows}{far} 23:59:59.9999999\n")).await, "9999-12-31T23:59:59.999999");
    }
    let text = format!("d\n31.12.9999\n{}01.01.0001\n", "13.02.2024\n".repeat(3000));
    assert_eq!(Folder::new().save("a.csv", text).text("SELECT min(d) FROM @").await, "01.01.0001");
}

#[tokio::test]
async fn json_heeds_options_with_and_without_declared_columns() {
    let text = "{\"d\": \"01/02/2024\", \"n\": -999, \"s\": \"-999\"}\n{\"d\": null, \"n\": 5, \"s\": \"x\"}\n";
    let options = "'format.date_format' '%d/%m/%Y', 'format.null_value' '-999'";
    for columns in ["", "(d DATE, n INT, s TEXT)"] {
        let sql =
            format!("CREATE EXTERNAL TABLE t {columns} STORED AS JSON LOCATION @ OPTIONS ({options}); SELECT * FROM t");
        assert_eq!(Folder::new().save("a.json", text).text(&sql).await, "2024-02-01 NULL NULL|NULL 5 x", "{columns}");
    }
}

#[tokio::test]
async fn options_leave_the_other_values_of_json_as_they_are() {
    let select = |columns: &str| {
        let options = "OPTIONS ('format.null_value' '-999')";
        format!("CREATE EXTERNAL TABLE t {columns} STORED AS JSON LOCATION @ {options}; SELECT * FROM t")
    };
    for (columns, text, expected) in [
        ("(n BYTEA)", r#"{"n":"6162"}"#, "6162"),
        ("(n BIGINT)", r#"{"n":1.0} {"n":-999}"#, "1|NULL"),
        ("(n DATE)", r#"{"n":19000}"#, "2022-01-08"),
        ("(n DECIMAL(10, 2))", r#"{"n":1e3} {"n":-999}"#, "1000.00|NULL"),
        ("", r#"{"n":1.125} {"n":-999} {"n":-9990}"#, "-9990.0|1.125|NULL"),
        ("(n INT)", r#"{"n":1,"x":1} {"n":2,"x":{"a":1}}"#, "1|2"),
    ] {
        let found = Folder::new().save("a.json", text.replace(' ', "\n")).text(&select(columns)).await;
        assert_eq!(found, expected, "{text}");
    }
    for columns in ["", "(n DOUBLE)"] {
        let message = Folder::new().save("a.json", "{\"n\":1.125}\n{\"n\":\"2,5\"}\n").error(&select(columns)).await;
        assert!(message.contains("column n has numbers with a decimal point"), "{message}");
    }
}

#[tokio::test]
async fn json_keys_that_are_not_declared_are_skipped_without_parsing() {
    let row = |day: &str, other: &str| format!("{{\"x\": {other}, \"d\": \"{day}\", \"list\": [1]}}\n");
    let usual = row("13/02/2024", r#"{"d": "soon", "y": [[1.5, null], {"z": "]}\""}]}"#).repeat(12_000);
    // Inference would fail on 1e999 if it parsed that row. It does have to parse the last, which has a new format.
    let text = [usual.clone(), row("13/02/2024", "1e999"), usual, row("14 Feb 2024", "true")].concat();
    let sql = "CREATE EXTERNAL TABLE t (d DATE, list INT[]) STORED AS JSON LOCATION @ OPTIONS ('format.null_value' '-9'); \
               SELECT d, count(list) FROM t GROUP BY d";
    assert_eq!(Folder::new().save("a.json", text).text(sql).await, "2024-02-13 24001|2024-02-14 1");
}

#[tokio::test]
async fn malformed_json_under_a_key_that_is_not_declared_is_an_error_with_its_line() {
    let usual = "{\"x\": {\"y\": [1, \"]\"]}, \"d\": \"13/02/2024\"}\n".repeat(25_000);
    let sql = "CREATE EXTERNAL TABLE t (d DATE) STORED AS JSON LOCATION @ OPTIONS ('format.null_value' '-9'); \
               SELECT count(d) FROM t";
    for bad in ["[1,,2],", "01,", "\"a\tb\",", "1", r#"{"a":1],"#, "{1 2},", r#""\q","#, r#""\ud800","#] {
        let text = format!("{usual}{{\"x\": {bad} \"d\": \"13/02/2024\"}}\n");
        let error = Folder::new().save("a.json", text).error(sql).await;
        assert!(error.contains("line 25001 of"), "{bad}: {error}");
    }
}

#[tokio::test]
async fn options_and_declared_columns_win() {
    for (text, columns, options, expected) in [
        (&b"a;b\n1;2\n"[..], "", "'format.delimiter' ','", "1;2"),
        (b"1,2\n3,4\n", "", "'format.has_header' 'true'", "3 4"),
        (b"a,b\n3,4\n", "", "'format.has_header' 'false'", "3 4|a b"),
        (b"x,y\na,b\n3,4\n", "", "'format.skip_rows' '1'", "3 4"),
        (b"a\n\xe8\n", "", "'format.encoding' 'windows-1251'", "и"),
        (b"a,b\n20240102,1\n", "", "'format.date_format' '%Y%m%d'", "2024-01-02 1"),
        (b"a\n02.01.2024 10h30\n", "", "'format.timestamp_format' '%d.%m.%Y %Hh%M'", "2024-01-02T10:30:00"),
        (b"a,b\n-999,x\n5,-999\n", "", "'format.null_value' '-999'", "5 NULL|NULL x"),
        (b"a,b\n1\n2,3\n4,5\n", "", "'format.truncated_rows' 'true'", "1 NULL|2 3|4 5"),
        (
            b"a,b\n# it's,\"x\n'1,5','x\\'y'\n",
            "",
            "'format.comment' '#', 'format.quote' '''', 'format.escape' '\\'",
            "1.5 x'y",
        ),
        (b"a,b\n1.50,N/A\n", "", "'format.text_columns' 'a, b'", "1.50 N/A"),
        (
            b"a;b;c\n007;1.234,50;13.02.2024\n",
            "(x INT, y DECIMAL(9, 2), z TEXT)",
            "'format.quote' '\"'",
            "7 1234.50 13.02.2024",
        ),
    ] {
        let sql =
            format!("CREATE EXTERNAL TABLE t {columns} STORED AS CSV LOCATION @ OPTIONS ({options}); SELECT * FROM t");
        assert_eq!(Folder::new().save("a.csv", text).text(&sql).await, expected, "{options}");
    }
}

#[tokio::test]
async fn json_is_read_in_lines_and_arrays() {
    let objects = [r#"{"v": 9.5, "at": "2024-01-02T03:04:05", "n": "]},"}"#, r#"{"v": "N/A", "at": "", "n": null}"#];
    let lines = objects.join("\n");
    for (name, bytes) in [
        ("a.jsonl", lines.clone().into_bytes()),
        ("a.txt", format!("\u{feff}{lines}\r\n\r\n").into_bytes()),
        ("a.ndjson.gz", gzip(lines.into_bytes()).await),
        ("a.json", format!("[{}]\n", objects.join(",")).into_bytes()),
        ("a.json", format!("[\n{}\n]", objects.join(",\n").replace(", \"", ",\n  \"")).into_bytes()),
    ] {
        let mut folder = Folder::new();
        let found = folder.save(name, bytes).text("SELECT *, at + INTERVAL '1 day' FROM @").await;
        assert_eq!(found, "9.5 2024-01-02T03:04:05 ]}, 2024-01-03T03:04:05|NULL NULL NULL NULL", "{name}");
    }
}

#[tokio::test]
async fn json_may_start_with_a_byte_order_mark() {
    assert_eq!(Folder::new().save("a.json", "\u{feff}{\"a\": 1}\n").text("SELECT * FROM @").await, "1");
}

#[tokio::test]
async fn folders_and_patterns_are_one_table() {
    let mut folder = Folder::new();
    folder.save("all/a.csv", "Id,v\n1,01/02/2024\n").save("all/b.csv", "Id;v\n2;13/02/2024\n").save("all/c.csv", "");
    folder.save("all/notes.md", "no table").save("years/y=1/a.csv", "id\n1\n");
    let root = folder.folder.path().display();
    let declared = format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{root}/all/'; SELECT id, v FROM t");
    for sql in
        [format!("SELECT id, v FROM '{root}/all/*.csv'"), format!("SELECT \"Id\", v FROM '{root}/all'"), declared]
    {
        assert_eq!(folder.text(&sql).await, "1 2024-02-01|2 2024-02-13");
    }
    let root = root.to_string();
    folder.save("all/d.CSV.gz", gzip(b"id,V\n3,2024-03-01\n".to_vec()).await);
    assert_eq!(folder.text(&format!("SELECT id FROM '{root}/all/*'")).await, "1|2|3");
    let message = folder.save("all/e.csv", "v,id\n1,2\n").error(&format!("SELECT * FROM '{root}/all'")).await;
    assert!(message.contains("a.csv' has Id, v") && message.contains("e.csv' has v, id"), "{message}");
    assert_eq!(folder.text(&format!("SELECT id, y FROM '{root}/years/'")).await, "1 1");
    let written =
        format!("CREATE EXTERNAL TABLE w (a INT) STORED AS CSV LOCATION '{root}/new/'; INSERT INTO w VALUES (5)");
    assert_eq!(folder.text(&format!("{written}; SELECT * FROM w")).await, "5");
    let copied = format!("COPY (SELECT 7 AS a) TO '{root}/a.pq' STORED AS PARQUET; SELECT * FROM '{root}/a.pq'");
    assert_eq!(folder.text(&copied).await, "7");
}

#[tokio::test]
async fn errors_name_their_cause() {
    for (name, bytes, cause) in [
        ("a.csv", &b""[..], "has no rows and no header"),
        ("a.csv", b"a,b\n1,2\n3,4\n5,6,7\n", "line 4 of"),
        ("a.csv", b"a,b\n1,2\n3,4\nSource: us\n", "1 fields instead of 2: Source: us"),
        ("a.csv", b"a,b\n1,2\n3,\"4\n5,6\n", "line 3 of"),
        ("a.csv", b"a\ncr\xc3\xa8me\nbr\xfbl\xc3\xa9\n", "line 3 of"),
        ("a.csv", b"ann,2000\nbob,1500\ncy,3000\n", "format.has_header"),
        ("a.csv", b"a\n\xc0\xfa\xc1\xd0\xb6\xc3\xb1\xcb\n", "too few letters"),
        ("a.xlsx", b"PK\x03\x04", "spreadsheet"),
        ("a.csv.gz", b"\x1f\x8b\x08\0\0", "cannot read"),
        ("a.jsonl", b"{\"a\": 1}\n{\"a\": }\n", "line 2 of"),
        ("a.json", b"[1, 2]", "where an object should be"),
    ] {
        let message = Folder::new().save(name, bytes).error("SELECT * FROM @").await;
        assert!(message.contains(cause) && message.contains(name), "{message}");
    }
    let mut folder = Folder::new();
    for (sql, cause) in [
        ("SELECT * FROM 'absent.csv'", "file 'absent.csv' not found"),
        ("SELECT * FROM 'absent/*.parquet'", "file 'absent/*.parquet' not found"),
        ("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'absent.parquet'", "file 'absent.parquet' not found"),
        ("SELECT * FROM absent", "table 'datafusion.public.absent' not found"),
        ("SELECT * FROM 'ftp://host.invalid/a.csv'", "remote address"),
        ("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'hdfs://host.invalid/a'", "remote address"),
        ("COPY (SELECT 1) TO 'ftp://host.invalid/a.csv'", "remote address"),
        ("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION @ OPTIONS ('format.encoding' 'x')", "format.encoding must be"),
        ("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION @ OPTIONS ('format.text_columns' 'x')", "no such column"),
    ] {
        let message = folder.save("a.csv", "a\n1\n").error(sql).await;
        assert!(message.contains(cause), "{message}");
    }
}

#[tokio::test]
async fn the_rule_leaves_a_hosts_reader_alone() {
    let mut folder = Folder::new();
    folder.save("a.csv", "a;b\n1;2\n");
    let host = SessionContext::new().enable_url_table();
    host.enable_prefap();
    let frame = host.sql(&format!("SELECT * FROM '{}'", folder.last.display())).await.unwrap();
    assert_eq!(rows(&frame.collect().await.unwrap()), ["1;2"]);
}
