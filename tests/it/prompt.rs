//! The prompt, on a pseudo-terminal.

use std::path::Path;

use rexpect::session::{PtySession, spawn_command};
use tempfile::TempDir;

const UP: &str = "\x1b[A";
const LEFT: &str = "\x1b[D";
const ENDLESS: &str = "SELECT sum(value % 7) FROM range(9000000000000000);";

struct Terminal(PtySession);

impl Terminal {
    fn open(folder: &Path, flags: &[&str]) -> Self {
        let mut command = crate::cli::interruptible();
        command.args(flags).env("TERM", "xterm").env("PREFAP_HISTORY", folder.join("history"));
        let mut session = spawn_command(command, Some(60_000)).unwrap();
        session.exp_string("prefap> ").unwrap();
        Self(session)
    }

    fn press(&mut self, keys: &str) {
        self.0.send(keys).unwrap();
        self.0.flush().unwrap();
    }

    /// Waits for `expected` and then for the prompt. Returns what came before `expected`.
    fn see(&mut self, expected: &str) -> String {
        let before = self.0.exp_string(expected).unwrap();
        self.0.exp_string("prefap> ").unwrap();
        before
    }

    fn enter(&mut self, keys: &str, expected: &str) -> String {
        self.press(&format!("{keys}\r"));
        self.see(expected)
    }
}

#[test]
fn statements_can_be_edited_and_recalled_in_a_later_run() {
    let folder = TempDir::new().unwrap();
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.press("SELECT 6 *\r");
    terminal.0.exp_string("...> ").unwrap();
    terminal.enter("7;", "| 42 ");
    terminal.enter(&format!("{UP}{LEFT}0"), "| 420 ");
    terminal.press("quit\r");
    terminal.0.exp_eof().unwrap();
    Terminal::open(folder.path(), &[]).enter(UP, "| 420 ");
}

#[test]
fn the_history_has_no_secrets() {
    let folder = TempDir::new().unwrap();
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.press("COPY t TO 'a.csv' OPTIONS ('aws.region' 'north', 'aws.secret_access_key'\r");
    terminal.0.exp_string("...> ").unwrap();
    terminal.enter("'SECRET');", "error: ");
    terminal.enter("SELECT 6 * 7, 'https://me:SECRET@host/a?key=SECRET';", "| 42 ");
    let history = std::fs::read_to_string(folder.path().join("history")).unwrap();
    assert!(history.contains("'north'") && history.contains("host/a") && !history.contains("SECRET"), "{history}");
}

#[test]
fn ctrl_c_cancels_the_statement_and_keeps_the_tables() {
    let folder = TempDir::new().unwrap();
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.enter("CREATE TABLE kept AS SELECT 6 * 7 AS answer; SELECT 'ma' || 'de';", "made");
    for statement in [ENDLESS, &format!("CREATE TABLE other AS {ENDLESS}")] {
        terminal.press(&format!("{statement}\r"));
        terminal.0.exp_string("Running for 1 s").unwrap();
        terminal.press("\x03");
        terminal.see("Cancelled.");
    }
    terminal.press("SELECT 'open\r");
    terminal.0.exp_string("...> ").unwrap();
    terminal.press("\x03");
    terminal.0.exp_string("prefap> ").unwrap();
    terminal.enter("SELECT absent;", "No field named absent");
    terminal.enter("SELECT * FROM kept;", "| 42 ");
    terminal.enter("help", "List the tables");
    assert!(!terminal.enter("tables", "| kept ").contains("information_schema"));
    terminal.enter("\\d kept", "| answer ");
    terminal.press("\x04");
    terminal.0.exp_eof().unwrap();
}

#[test]
fn a_table_shows_its_first_rows_and_says_how_many_there_are() {
    let folder = TempDir::new().unwrap();
    let sql = "SELECT value + 1000 AS n FROM range(20000) ORDER BY 1;";
    let shown = Terminal::open(folder.path(), &[]).enter(sql, "40 of 20000 rows shown");
    assert!(shown.contains("| 1039 |") && !shown.contains("| 1040 |"));
    Terminal::open(folder.path(), &["--maxrows", "inf"]).enter(&sql.replace("20000", "50"), "| 1049 |");
}
