//! The `prefap` binary, and the queries in `sql/`.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc::channel;
use std::time::Duration;

/// It heeds Ctrl-C even if the tests run in the background of a shell, which has them ignore that.
pub fn interruptible() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_prefap"));
    #[cfg(unix)]
    // SAFETY: `signal` may be called between `fork` and `exec`.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(&mut command, || {
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(())
        });
    }
    command
}

pub fn command(args: &[&str]) -> Command {
    let mut command = interruptible();
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn with_input(args: &[&str], input: &[u8]) -> Output {
    let mut child = command(args).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

pub fn stdout(args: &[&str]) -> String {
    let output = with_input(args, b"");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn failure(args: &[&str]) -> String {
    let output = with_input(args, b"");
    assert!(!output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    String::from_utf8(output.stderr).unwrap()
}

pub fn csv(sql: &str) -> String {
    stdout(&["--format", "csv", "-c", sql])
}

#[test]
fn the_readmes_query_gives_the_result_that_it_shows() {
    let block = |start: &str| include_str!("../../README.md").split_once(start).unwrap().1.split_once("```").unwrap().0;
    assert_eq!(stdout(&["-c", block("```sql\n")]), block("```text\n"));
}

#[test]
fn example_queries_give_their_answers() {
    let expected = [
        ("ip_lookup.sql", "network,requests\nother,995832\n10.0.0.0/8,3908\n172.16.0.0/12,243\n192.168.0.0/16,17\n"),
        // As DuckDB 2.0.1 answers it.
        (
            "nearest_reading.sql",
            "origin,flights,read_later,strongest\nEWR,2114,1017,8.75\nJFK,2131,1062,9.26\nLGA,1740,946,8.23\n",
        ),
        ("overlapping_flights.sql", "dest,pairs\nLAX,3271\nSFO,1888\nORD,1444\n"),
        (
            "time_band.sql",
            "carrier,flight,dep,others\nB6,885,2013-07-07T12:00:00,19\nDL,1109,2013-07-07T12:00:00,19\nEV,5976,2013-07-07T12:00:00,19\n",
        ),
        // As DuckDB 2.0.1 answers it.
        ("three_flights.sql", "origin,triples,aircraft\nEWR,25,4\nJFK,36,5\n"),
        (
            "wind_at_departure.sql",
            "carrier,flight,origin,dep,read_at,wind_speed_ms\nAA,1762,JFK,2013-07-03T00:00:00,2013-07-03T00:00:00,9.26\n\
             AA,1901,JFK,2013-07-03T00:01:00,2013-07-03T00:00:00,9.26\nUA,771,JFK,2013-07-03T00:18:00,2013-07-03T00:00:00,9.26\n",
        ),
        ("windier_hours.sql", "pairs,mean_lead_ms\n268633,2.9\n"),
    ];
    assert_eq!(std::fs::read_dir("sql").unwrap().count(), expected.len());
    for (file, answer) in expected {
        assert_eq!(stdout(&["--format", "csv", "-f", &format!("sql/{file}")]), answer, "{file}");
    }
}

#[test]
fn prints_each_format() {
    let sql = "SELECT * FROM (VALUES (1)) r(a) LEFT JOIN (VALUES (0)) s(a) ON r.a < s.a";
    assert_eq!(stdout(&["-c", sql]), "+-----+-----+\n| r.a | s.a |\n+-----+-----+\n| 1   |     |\n+-----+-----+\n");
    assert_eq!(csv(sql), "r.a,s.a\n1,\n");
    assert_eq!(stdout(&["--format", "tsv", "-c", "SELECT 'a,b' AS x, 'c\td' AS y"]), "x\ty\na,b\t\"c\td\"\n");
    assert_eq!(stdout(&["--format", "json", "-c", sql]), "[{\"r.a\":1,\"s.a\":null}]\n");

    let batches = "SET datafusion.execution.batch_size = 1; SELECT * FROM range(2); SELECT * FROM range(0)";
    assert_eq!(csv(batches), "value\n0\n1\nvalue\n");
    assert_eq!(stdout(&["--format", "json", "-c", batches]), "[{\"value\":0},{\"value\":1}]\n[]\n");
    assert_eq!(stdout(&["--format", "ndjson", "-c", batches]), "{\"value\":0}\n{\"value\":1}\n");
    assert_eq!(csv("SELECT [1, 2] AS list"), "list\n\"[1, 2]\"\n");
}

#[test]
fn scripts_run_as_people_save_them() {
    let script =
        "\u{feff}-- it's a comment; really\r\nSELECT 'a;b' AS \"x;\"; /* ; */ ;\r\nSELECT\r\n2 AS y -- no semicolon";
    let file = tempfile::NamedTempFile::new().unwrap();
    let expected = "x;\na;b\ny\n2\n";
    for script in [script.to_owned(), script.replace('\n', "")] {
        std::fs::write(&file, &script).unwrap();
        assert_eq!(stdout(&["--format", "csv", "-f", file.path().to_str().unwrap()]), expected);
        assert_eq!(with_input(&["--format", "csv"], script.as_bytes()).stdout, expected.as_bytes());
    }
}

#[test]
fn a_semicolon_ends_a_statement_only_outside_strings_names_and_comments() {
    let (mut script, mut expected) = (String::new(), String::new());
    for (select, value) in [
        ("'it''s;\n;' AS v", "\"it's;\n;\""),
        (r"'a;\' AS v", r"a;\"),
        (r"E'b'';\';' AS v", "b';';"),
        ("$$c;'$$ AS v", "c;'"),
        ("$tag$d;$$;\n$tag$ AS v", "\"d;$$;\n\""),
        ("'é;' /* ; /* ' */\n ; */ AS v -- ;'\n", "é;"),
        ("a$b$ AS v FROM (SELECT 1 AS a$b$)", "1"),
        ("\"e;\"\"'\" + `f;'` AS v FROM (SELECT 1 AS \"e;\"\"'\", 2 AS `f;'`)", "3"),
        (r"CASE WHEN false THEN '' ELSE'g;\' END AS v", r"g;\"),
    ] {
        script += &format!("SELECT {select};");
        expected += &format!("v\n{value}\n");
    }
    assert_eq!(csv(&script), expected);
    assert_eq!(with_input(&["--format", "csv"], script.as_bytes()).stdout, expected.as_bytes());
}

/// Starting over at each semicolon or line would take hours.
#[test]
fn a_statement_with_many_semicolons_is_read_once() {
    let lines = "X11; Linux\n".repeat(100_000);
    let script = format!("/* {lines} */ SELECT length('{lines}') AS n;");
    assert_eq!(with_input(&["--format", "csv"], script.as_bytes()).stdout, b"n\n1100000\n");
}

#[test]
fn timing_follows_each_statement() {
    let output = with_input(&["--timing", "-c", "SET prefap.enabled = true; SELECT 1"], b"");
    let lines: Vec<_> = std::str::from_utf8(&output.stderr).unwrap().lines().collect();
    assert!(lines.len() == 2 && lines.iter().all(|line| line.starts_with("Elapsed ") && line.ends_with(" seconds.")));
}

#[test]
fn an_error_is_one_message_and_a_failure() {
    for (args, cause) in [
        (&["-c", "SELECT nothing FROM range(1); SELECT 1"][..], "No field named nothing"),
        (&["-c", "SELECT 'open"], "Unterminated string"),
        (&["-c", "SELECT * FROM 'absent.csv'"], "absent.csv"),
        (&["-f", "absent.sql"], "cannot read absent.sql"),
        (&["--memory-limit", "lots"], "such as 2G"),
    ] {
        let message = failure(args);
        assert!(message.starts_with("error: ") && message.contains(cause), "{message}");
        assert_eq!(message.matches("error: ").count(), 1 + message.matches(" error: ").count(), "{message}");
    }
}

#[test]
fn a_closed_pipe_ends_an_enormous_result_quietly() {
    for format in ["csv", "json"] {
        let sql = "SELECT * FROM range(100000) r JOIN range(100000) s ON r.value <= s.value";
        let mut child = command(&["--format", format, "-c", sql]).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 100]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[cfg(unix)]
#[test]
fn no_spill_file_outlives_the_command() {
    use std::os::unix::process::ExitStatusExt;

    let from = "FROM range(60000) r JOIN range(60000) s ON r.value <= s.value";
    let folder = tempfile::TempDir::new().unwrap();
    let entries = || folder.path().read_dir().unwrap().count();
    let start = |sql: &str| {
        command(&["--format", "csv", "--memory-limit", "1M", "-c", sql]).env("TMPDIR", folder.path()).spawn().unwrap()
    };
    for (sql, succeeds) in [
        (format!("SELECT * {from} LIMIT 3"), true),
        (format!("SET datafusion.runtime.max_temp_directory_size = '1G'; SELECT * {from} LIMIT 3"), true),
        (format!("SELECT 1 / (r.value * 0 + s.value * 0) {from}"), false),
    ] {
        assert_eq!(start(&sql).wait_with_output().unwrap().status.success(), succeeds);
        assert_eq!(entries(), 0, "{sql}");
    }
    for signal in [None, Some(libc::SIGINT), Some(libc::SIGTERM)] {
        let mut child = start(&format!("SELECT * {from}"));
        let mut output = child.stdout.take().unwrap();
        output.read_exact(&mut [0; 100]).unwrap();
        assert_eq!(entries(), 1);
        match signal {
            Some(signal) => assert!(
                Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status().unwrap().success()
            ),
            None => drop(output),
        }
        assert_eq!((child.wait().unwrap().signal(), entries()), (signal, 0));
    }
}

#[test]
fn a_table_looks_like_arrows_however_long() {
    use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;

    let runtime = tokio::runtime::Runtime::new().unwrap();
    for sql in [
        "SELECT * FROM (VALUES ('日本語', 'two' || chr(10) || 'lines', [1, NULL]), (NULL, '', NULL)) t(\"é\", b, c)",
        "SELECT value, '' AS \"a b\" FROM range(0)",
        // More than is kept in memory.
        "SELECT value, repeat('x', value / 200) AS text FROM range(40000) ORDER BY 1",
    ] {
        let frame = runtime.block_on(datafusion::prelude::SessionContext::new().sql(sql)).unwrap();
        let (schema, batches) = (frame.schema().inner().clone(), runtime.block_on(frame.collect()).unwrap());
        let batches = Vec::from_iter(batches.into_iter().filter(|batch| batch.num_rows() > 0));
        let (ours, arrows) =
            (stdout(&["-c", sql]), format!("{}\n", pretty_format_batches_with_schema(schema, &batches).unwrap()));
        assert!(ours == arrows, "{ours:.300}\n{arrows:.300}");
    }
    let limited = stdout(&["--maxrows", "1", "-c", "SELECT * FROM range(5)"]);
    assert!(limited.ends_with("| 0     |\n+-------+\n1 of 5 rows shown. For all, use --maxrows inf.\n"), "{limited}");
}

#[test]
fn an_error_is_never_a_dump_of_the_plan() {
    let stream = "CREATE UNBOUNDED EXTERNAL TABLE r (a INT, b INT) STORED AS CSV LOCATION 'r.pipe';";
    for (sql, cause) in [
        ("SELECT * FROM r ORDER BY a", "SortExec would have to wait"),
        ("SELECT count(*) FROM r JOIN range(9) s ON r.a < s.value", "would have to wait"),
        ("SELECT * FROM r JOIN r s ON r.a <> s.a", "would have to wait"),
        ("SELECT (SELECT a FROM r WHERE b > value) IN (SELECT 1) FROM range(3)", "would have to wait"),
        ("SELECT (SELECT s.value FROM range(9) s WHERE s.value > t.value) FROM range(3) t", "more than one row"),
        ("CREATE TABLE t(k INT); DELETE FROM t WHERE k IN (SELECT 1)", "subquery in UPDATE or DELETE"),
        ("SELECT date_bin(1)", "date_bin"),
    ] {
        let message = failure(&["-c", &format!("{stream} {sql}")]);
        assert!(message.contains(cause) && message.lines().count() <= 9 && message.len() < 1500, "{message}");
        assert!(!message.contains("Column {") && !message.contains("Field {"), "{message}");
    }
}

#[test]
fn standard_input_is_a_table_unless_it_holds_the_statements() {
    let join = "SELECT count(*) AS n FROM 'IN' r JOIN 'IN' s ON r.v < s.v;";
    for (name, input) in [("/dev/stdin", "v;w\n9,5;a\n10;b\n"), ("-", "[{\"v\": 9}, {\"v\": 10}]")] {
        let output = with_input(
            &["--format", "csv", "-c", &join.repeat(2).replace("IN'", &format!("{name}'"))],
            input.as_bytes(),
        );
        assert_eq!(output.stdout, b"n\n1\nn\n1\n", "{output:?}");
    }
    let output = with_input(&[], b"SELECT * FROM '/dev/stdin';");
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("holds the statements"));
}

/// The threads of a process, by their ids.
#[cfg(target_os = "linux")]
fn threads_of(process: u32) -> Vec<std::ffi::OsString> {
    std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten().map(|thread| thread.file_name()).collect()
}

#[cfg(target_os = "linux")]
#[test]
fn after_the_first_query_a_join_starts_no_threads() {
    use std::io::{BufRead, BufReader};

    let mut child = command(&["--format", "csv"]).spawn().unwrap();
    let (mut input, process) = (child.stdin.take().unwrap(), child.id());
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut join = move |rows: usize| {
        let on = "s.value BETWEEN r.value AND r.value + 1";
        writeln!(input, "SET datafusion.execution.target_partitions = 64;").unwrap();
        writeln!(input, "SELECT count(r.value & s.value) FROM range({rows}) r JOIN range({rows}) s ON {on};").unwrap();
        assert_eq!(lines.nth(1).unwrap().unwrap(), (2 * rows - 1).to_string());
    };
    join(100);
    let before = threads_of(process);
    std::thread::scope(|scope| {
        let running = scope.spawn(|| join(300_000));
        while !running.is_finished() {
            assert!(threads_of(process).iter().all(|thread| before.contains(thread)));
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    });
    drop(join);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_join_that_rejects_most_pairs_for_seconds_gets_a_warning() {
    for (on, blamed, reason) in [
        ("(r.value + s.value) % 1000003 = 5", "% 1000003 = 5", "Nothing in its condition"),
        ("r.value < s.value AND (r.value + s.value) % 1000003 = 5", "% 1000003 = 5", "admits too many"),
        ("r.value % 2 = s.value % 2 AND (r.value + s.value) % 1000003 = 5", "% 1000003 = 5", "admits too many"),
    ] {
        let mut child =
            command(&["-c", &format!("SELECT count(*) FROM range(2000000) r JOIN range(2000000) s ON {on}")])
                .spawn()
                .unwrap();
        let (stderr, (sender, lines)) = (child.stderr.take().unwrap(), channel());
        std::thread::spawn(move || sender.send(BufReader::new(stderr).lines().next()));
        let line = lines.recv_timeout(Duration::from_secs(100));
        child.kill().unwrap();
        child.wait().unwrap();
        let warning = line.unwrap().unwrap().unwrap();
        assert!(warning.starts_with("warning: ") && warning.contains(blamed) && warning.contains(reason), "{warning}");
        assert!(!warning.contains(" < "), "{warning}");
    }
}
