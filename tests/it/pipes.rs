//! The command line on named pipes.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use tempfile::TempDir;

const BAND: &str = "s.t BETWEEN r.t - 1 AND r.t";

/// A query over pipes that have the columns `t` and `note`, and are ordered by `t`.
struct Query {
    folder: TempDir,
    child: Child,
    lines: Receiver<String>,
}

impl Query {
    fn start(pipes: &[&str], stored: &str, flags: &[&str], select: &str) -> Self {
        let (folder, mut sql) = (TempDir::new().unwrap(), String::new());
        for name in pipes {
            assert!(Command::new("mkfifo").arg(folder.path().join(name)).status().unwrap().success());
            sql += &format!(
                "CREATE UNBOUNDED EXTERNAL TABLE {name} (t BIGINT, note TEXT) {stored} LOCATION '{name}' WITH ORDER (t);"
            );
        }
        let mut child = crate::cli::command(flags).args(["-c", &(sql + select)]).current_dir(&folder).spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || output.lines().try_for_each(|line| sender.send(line.unwrap())));
        Self { folder, child, lines }
    }

    fn csv(pipes: &[&str], select: &str) -> Self {
        Self::start(pipes, "STORED AS CSV", &["--format", "csv"], select)
    }

    fn open(&self, name: &str) -> File {
        File::create(self.folder.path().join(name)).unwrap()
    }

    fn next_lines(&self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.lines.recv_timeout(Duration::from_secs(60)).expect("a line was held back")).collect()
    }

    /// The remaining lines, whether the command succeeded, and its standard error.
    fn end(&mut self) -> (Vec<String>, bool, String) {
        let (lines, mut errors) = (self.lines.iter().collect(), String::new());
        self.child.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        (lines, self.child.wait().unwrap().success(), errors)
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[test]
fn windows_are_printed_as_they_close() {
    let from = "count_window(r, 2) JOIN count_window(s, 2) ON r.window_id = s.window_id AND r.t > s.t";
    let mut query = Query::csv(&["r", "s"], &format!("SELECT r.t AS x, s.t AS y FROM {from}"));
    let mut writers = ["s", "r"].map(|name| query.open(name));
    writers.iter_mut().for_each(|pipe| pipe.write_all(b"1,\n2,\n").unwrap());
    assert_eq!(query.next_lines(2), ["x,y", "2,1"]);
    // The last window is not full, and is joined when the pipes close.
    writers.into_iter().zip([b"4,\n", b"9,\n"]).for_each(|(mut pipe, row)| pipe.write_all(row).unwrap());
    assert_eq!(query.end(), (vec!["9,4".to_owned()], true, String::new()));
}

#[test]
fn each_object_is_printed_on_a_line_once_its_rows_are_in() {
    let select = format!("SELECT r.note AS x, s.note AS y FROM r JOIN s ON {BAND}");
    for (stored, left, right) in [
        ("STORED AS CSV", ["5,\"a\n", "b\"\r\n6,"], "4,c\n"),
        ("STORED AS CSV OPTIONS ('format.has_header' 'true')", ["t,no", "te\n5,\"a\nb\"\n"], "t,note\n4,c\n"),
        ("STORED AS JSON", ["{\"t\": 5, \"no", "te\": \"a\\nb\"}\n{\"t\""], "{\"t\": 4, \"note\": \"c\"}\n"),
    ] {
        let query = Query::start(&["r", "s"], stored, &["--format", "ndjson"], &select);
        let (mut r, mut s) = (query.open("r"), query.open("s"));
        r.write_all(left[0].as_bytes()).unwrap();
        s.write_all(right.as_bytes()).unwrap();
        std::thread::sleep(Duration::from_millis(50));
        r.write_all(left[1].as_bytes()).unwrap();
        assert_eq!(query.next_lines(1), [r#"{"x":"a\nb","y":"c"}"#], "{stored}");
    }
}

#[test]
fn a_filter_holds_no_row_back_and_the_options_apply() {
    let stored = "STORED AS CSV OPTIONS ('format.quote' '~', 'format.delimiter' ';')";
    let query = Query::start(&["p"], stored, &["--format", "ndjson"], "SELECT note FROM p WHERE t > 1");
    let mut pipe = query.open("p");
    pipe.write_all(b"1;a\n2;~b;c~\n").unwrap();
    assert_eq!(query.next_lines(1), [r#"{"note":"b;c"}"#]);
}

#[test]
fn windows_may_be_the_quotients_of_an_integer_clock() {
    let select = "SELECT r.t / 10 AS k, count(*) AS n FROM r JOIN s ON r.t / 10 = s.t / 10 AND r.t > s.t GROUP BY 1";
    let query = Query::csv(&["r", "s"], select);
    let mut writers = ["s", "r"].map(|name| query.open(name));
    writers.iter_mut().for_each(|pipe| pipe.write_all(b"1,\n2,\n9,\n10,\n").unwrap());
    assert_eq!(query.next_lines(2), ["k,n", "0,3"]);
}

#[test]
fn a_self_join_reads_its_pipe_once_for_both_sides() {
    const ROWS: usize = 40_000;
    let mut query = Query::csv(&["p"], &format!("SELECT r.t - s.t AS gap FROM p r JOIN p s ON {BAND}"));
    let mut pipe = BufWriter::new(query.open("p"));
    (0..ROWS).for_each(|row| writeln!(pipe, "{row},").unwrap());
    pipe.flush().unwrap();
    let lines = query.next_lines(2 * ROWS);
    assert_eq!(["0", "1"].map(|gap| lines.iter().filter(|line| *line == gap).count()), [ROWS, ROWS - 1]);
    drop(pipe);
    assert_eq!(query.end(), (Vec::new(), true, String::new()));
}

#[test]
fn one_writer_feeds_a_dense_and_a_sparse_pipe() {
    const ROWS: usize = 100_000;
    let select = format!("SELECT r.t FROM r JOIN s ON {BAND} WHERE r.note <> s.note");
    for (limit, fits) in [("100M", true), ("4M", false)] {
        let mut query =
            Query::start(&["r", "s"], "STORED AS CSV", &["--format", "csv", "--memory-limit", limit], &select);
        let (mut dense, mut sparse) = (BufWriter::new(query.open("r")), query.open("s"));
        let written = (1..=ROWS).try_for_each(|row| writeln!(dense, "{row},{:100}", "x")).and_then(|()| dense.flush());
        drop((written.and_then(|()| writeln!(sparse, "{ROWS},y")), dense, sparse));
        let (lines, succeeded, errors) = query.end();
        assert_eq!(succeeded, fits, "{errors}");
        match fits {
            true => assert_eq!(lines, ["t", "100000"]),
            false => assert!(errors.contains("MB ahead while the query waits for a row of s"), "{errors}"),
        }
    }
}

#[test]
fn a_malformed_row_names_its_stream_after_the_rows_before_it() {
    for (stored, text, cause) in [
        ("STORED AS CSV", "1,a\nx,b\n", "row 2 of the stream r ('r')"),
        ("STORED AS CSV", "1,a\n2,b,c\n", "row 2 of the stream r ('r')"),
        ("STORED AS CSV", "1,a\n2,\"b\n", "the stream r ('r') ends within quotes"),
        ("STORED AS JSON", "{\"t\": 1}\n{\"t\": \"x\"}\n", "row 2 of the stream r ('r')"),
        ("STORED AS JSON", "{\"t\": 1}\n{\"t\": ", "row 2 of the stream r ('r')"),
    ] {
        let mut query = Query::start(&["r"], stored, &["--format", "csv"], "SELECT t FROM r");
        query.open("r").write_all(text.as_bytes()).unwrap();
        let (lines, succeeded, errors) = query.end();
        assert!(lines == ["t", "1"] && !succeeded && errors.contains(cause), "{text}: {lines:?} {errors}");
    }
}

#[test]
fn dropped_rows_are_reported() {
    let mut query = Query::csv(&["r"], "SELECT t FROM watermark(r, t, 1, 'drop')");
    query.open("r").write_all(b"5,\n4,\n3,\n,\n6,\n").unwrap();
    let (lines, succeeded, errors) = query.end();
    assert_eq!((lines.join(" ").as_str(), succeeded, errors.as_str()), ("t 4 5 6", true, "Late rows dropped: 2.\n"));
}

#[test]
fn a_pipe_is_read_as_a_file_under_any_name() {
    for name in ["rows.csv", "rows.pipe", "./rows"] {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join(name);
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        std::thread::spawn(move || std::fs::write(path, "a,b\n1,2\n"));
        let sql = format!("SELECT * FROM '{name}'");
        let output = crate::cli::command(&["--format", "csv", "-c", &sql]).current_dir(&folder).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "a,b\n1,2\n", "{name}");
    }
}
