//! Tables in object stores. Each test names an endpoint on loopback, so that none reaches another host.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::collect;
use datafusion_prefap::{FileSession, PrefapSessionStateBuilderExt};

use crate::cli;
use crate::files::Folder;
use crate::servers::{Bucket, response, serve};

/// 16 partitions, each of 10 row groups that are sorted by `t`.
const EVENTS: &str =
    "SELECT value AS t, value * 7919 % 1000003 AS v, value / 50000 AS part FROM range(800000) ORDER BY t";
const LAYOUT: &str = "STORED AS PARQUET PARTITIONED BY (part) OPTIONS ('format.max_row_group_size' '5000'";
/// Windows all over the events, and windows within a few row groups.
const WINDOWS: [&str; 2] = ["range(0, 800000, 900)", "range(120000, 130000, 90)"];

fn range_join(events: &str, windows: &str) -> String {
    format!("SELECT count(*), sum(v), max(part) FROM {windows} w JOIN {events} e ON t BETWEEN w.value AND w.value + 50")
}

/// Writes the events to the bucket, and returns the answer for each of `WINDOWS` from a local copy.
async fn upload(bucket: &Bucket) -> [String; 2] {
    let folder = Folder::new();
    folder.text(&format!("COPY ({EVENTS}) TO '{}/events/' {LAYOUT}, {})", bucket.url, bucket.options())).await;
    folder.within(&format!("COPY ({EVENTS}) TO '~/events/' {LAYOUT})")).await;
    let local = async |windows| folder.within(&range_join("'~/events'", windows)).await;
    [local(WINDOWS[0]).await, local(WINDOWS[1]).await]
}

fn create(bucket: &Bucket, format: &str, path: &str, more: &str) -> String {
    let (url, options) = (&bucket.url, bucket.options());
    format!("CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{url}/{path}' OPTIONS ({options}{more})")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_join_over_a_bucket_gives_the_local_answer_and_fetches_what_it_needs() {
    let Some(bucket) = Bucket::new() else { return };
    let (expected, table) = (upload(&bucket).await, create(&bucket, "PARQUET", "events", ""));
    #[cfg(feature = "distributed")]
    let workers = crate::workers::Workers::start(2);
    let setups = [
        (Vec::new(), String::new()),
        #[cfg(feature = "distributed")]
        (vec!["--workers".to_owned(), workers.urls.join(",")], format!("SET {} = 1;", crate::harness::SPLIT_FILES)),
    ];
    for (flags, settings) in setups {
        let run = |sql: &str| {
            let script = format!("{settings} {table}; {sql}");
            cli::stdout(&Vec::from_iter(flags.iter().map(String::as_str).chain(["--format", "tsv", "-c", &script])))
        };
        let fetched = [0, 1].map(|case| {
            bucket.traffic.bytes.store(0, SeqCst);
            let output = run(&range_join("t", WINDOWS[case]));
            assert_eq!(output.lines().last().unwrap().replace('\t', " "), expected[case]);
            bucket.traffic.bytes.load(SeqCst)
        });
        println!("{flags:?} {fetched:?}");
        assert!(5 * fetched[1] < fetched[0], "{flags:?} {fetched:?}");
        let plan = run(&format!("EXPLAIN ANALYZE VERBOSE {}", range_join("t", WINDOWS[0])));
        assert_eq!(plan.contains("Stage"), !flags.is_empty(), "{plan}");
        assert!(plan.contains("Prefap") && !plan.contains("-key"), "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_fails_or_stalls_gives_all_rows_or_an_error() {
    let Some(bucket) = Bucket::new() else { return };
    let (traffic, rows) = (&bucket.traffic, "SELECT value AS t, value * 7919 % 1000003 AS v FROM range(300000)");
    let totals = "SELECT count(*), sum(t + v) FROM t";
    let expected = Folder::new().text(&format!("WITH t AS ({rows}) {totals}")).await;
    // A `null_value` calls for Prefap's own reader.
    for (format, more) in [("PARQUET", ""), ("CSV", ""), ("CSV", ", 'format.null_value' 'x'")] {
        let name = format!("a.{}", format.to_lowercase());
        Folder::new().text(&format!("COPY ({rows}) TO '{}/{name}' OPTIONS ({})", bucket.url, bucket.options())).await;
        let sql = format!("{}; {totals}", create(&bucket, format, &name, &format!(", 'aws.timeout' '3s'{more}")));
        traffic.bytes.store(0, SeqCst);
        assert_eq!(Folder::new().text(&sql).await, expected);
        let all = traffic.bytes.load(SeqCst);
        for (healthy, faults, stalls) in [(all / 4, 2, false), (all * 3 / 4, 1, true), (all * 3 / 4, usize::MAX, false)]
        {
            traffic.bytes.store(0, SeqCst);
            traffic.healthy_bytes.store(healthy, SeqCst);
            traffic.stalls.store(stalls, SeqCst);
            traffic.faults.store(faults, SeqCst);
            let outcome = Folder::new().run(&sql).await;
            assert!(traffic.faults.swap(0, SeqCst) < faults);
            match outcome {
                Ok(found) => assert!(faults <= 2 && found == [expected.clone()], "{name} {found:?}"),
                Err(error) => assert!(faults > 2 && error.to_string().contains("s3://tests"), "{name} {error}"),
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_is_read_like_a_folder() {
    let Some(bucket) = Bucket::new() else { return };
    let (folder, url) = (Folder::new(), &bucket.url);
    let put = |path: &str, value: &str| format!("COPY (SELECT {value} AS v, 0 AS w) TO '{url}/{path}'");
    folder.text(&format!("{} OPTIONS ({})", put("t/k=1/a.csv", "'1.250,5'"), bucket.options())).await;
    for (path, value) in [("t/k=2/x y/b.csv", "'2,5'"), ("t/_temporary/c.csv", "7"), ("t2/d.csv", "7")] {
        folder.text(&put(path, value)).await;
    }
    for (place, expected) in [("t", "1250.5 1|2.5 2"), ("t/", "1250.5 1|2.5 2"), ("t/k=?/*/*.csv", "2.5 2")] {
        assert_eq!(folder.text(&format!("SELECT v, k FROM '{url}/{place}'")).await, expected);
    }
    let later = format!("{}; {}; SELECT sum(v) FROM t", create(&bucket, "CSV", "t/", ""), put("t/k=3/e.csv", "4"));
    assert_eq!(folder.text(&later).await, "1257.0");
    let named = format!("{}; {}; SELECT v FROM '{url}/run#1.csv'", put("run#1.csv", "1"), put("run#2.csv", "2"));
    assert_eq!(folder.text(&named).await, "1");
    let create_new =
        format!("CREATE EXTERNAL TABLE n (v INT) STORED AS CSV LOCATION '{url}/n' OPTIONS ('aws.timeout' '2m')");
    assert_eq!(folder.text(&format!("{create_new}; INSERT INTO n VALUES (5); SELECT v FROM n")).await, "5");
    assert!(folder.error(&format!("SELECT * FROM '{url}/absent.csv'")).await.contains("absent.csv' not found"));
    // These are written within one second, and have the same size.
    for value in ["1", "2", "3"] {
        let sql = format!("{}; SELECT max(v) FROM '{url}/a.parquet'", put("a.parquet", value));
        assert_eq!(folder.text(&sql).await, value);
    }

    let sql = format!("SELECT v FROM '{url}/a.parquet'");
    let output = cli::command(&["--format", "csv", "-c", &sql]).env_clear().envs(bucket.variables()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "v\n3\n", "{output:?}");
    let wrong = create(&bucket, "CSV", "t/", "").replace("test-secret-key", "wrong-secret");
    let error = Folder::new().error(&wrong).await;
    assert!(error.contains("403") && !error.contains("wrong-secret"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_fails_leaves_the_object_that_it_would_have_replaced() {
    let Some(bucket) = Bucket::new() else { return };
    // The last is large enough for an upload in parts.
    for (name, rows) in [("a.parquet", 50_000), ("a.json", 50_000), ("a.arrow", 50_000), ("a.csv", 400_000)] {
        let (folder, path) = (Folder::new(), format!("'{}/{name}'", bucket.url));
        folder.text(&format!("COPY (SELECT 1 AS v) TO {path} OPTIONS ({})", bucket.options())).await;
        let failing = format!("COPY (SELECT md5(value::TEXT), 1 / (value - {rows}) FROM range({rows} + 1)) TO {path}");
        let error = folder.error(&failing).await;
        assert!(error.contains("Divide by zero"), "{error}");
        assert_eq!(folder.text(&format!("SELECT * FROM {path}")).await, "1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_that_is_replaced_after_planning_is_an_error() {
    let rows = Arc::new(AtomicUsize::new(0));
    let served = Arc::clone(&rows);
    let server =
        serve(move |request| request.answer(format!("v\n{}", "1\n".repeat(served.load(SeqCst))).as_bytes(), true));
    #[cfg(feature = "distributed")]
    let workers = crate::workers::Workers::start(2);
    let builder = || SessionStateBuilder::new().with_default_features();
    let builders = [
        builder(),
        #[cfg(feature = "distributed")]
        {
            let mut builder = builder().with_prefap_coordinator(workers.urls.iter().map(|url| url.parse().unwrap()));
            builder.config().as_mut().unwrap().options_mut().set(crate::harness::SPLIT_FILES, "1").unwrap();
            builder
        },
    ];
    for builder in builders {
        rows.store(1000, SeqCst);
        let frame =
            FileSession::new(builder.with_prefap()).sql(&format!("SELECT sum(v) FROM '{server}/a.csv'")).await.unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        rows.store(2000, SeqCst);
        let error = collect(plan, frame.task_ctx().into()).await.unwrap_err().to_string();
        assert!(error.contains("has changed"), "{error}");
    }
}

#[cfg(feature = "delta")]
#[tokio::test(flavor = "multi_thread")]
async fn a_delta_table_can_be_in_a_bucket() {
    use datafusion::datasource::listing::ListingTableUrl;
    use datafusion::object_store::ObjectStoreExt;

    let Some(bucket) = Bucket::new() else { return };
    let mut folder = Folder::new();
    crate::folders::save_delta(&mut folder).await;
    folder.text(&format!("COPY (SELECT 1) TO '{}/a.csv' OPTIONS ({})", bucket.url, bucket.options())).await;
    let (url, root) = (ListingTableUrl::parse(&bucket.url).unwrap(), folder.folder.path());
    let store = folder.session.context().runtime_env().object_store(&url).unwrap();
    for file in walkdir::WalkDir::new(root).min_depth(3).into_iter().map(|file| file.unwrap().into_path()) {
        let path = format!("{}/{}", url.prefix(), file.strip_prefix(root).unwrap().display());
        store.put(&path.into(), std::fs::read(file).unwrap().into()).await.unwrap();
    }
    let sql = format!("{}; SELECT p FROM t", create(&bucket, "DELTA", "t", ""));
    assert_eq!(Folder::new().text(&sql).await, "new|other");
    assert!(folder.error(&format!("SELECT * FROM '{}/t/k=1/'", bucket.url)).await.contains("Delta Lake"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_store_takes_its_options_and_a_table_keeps_its_own() {
    let account = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
    for (scheme, prefix, endpoint, keys) in [
        ("s3", "aws", "endpoint", "'aws.access_key_id' 'id', 'aws.secret_access_key' 'key'"),
        ("gs", "gcp", "base_url", &format!("'gcp.service_account_key' '{account}'")),
        ("az", "azure", "endpoint", "'azure.account_name' 'a', 'azure.account_key' 'a2V5'"),
    ] {
        let (folder, path) = (Folder::new(), format!("'{scheme}://b/a.parquet'"));
        for (table, value) in [("x", 1), ("y", 2)] {
            let file = Mutex::new(Vec::new());
            let server = serve(move |request| {
                let mut file = file.lock().unwrap();
                if request.head.starts_with("PUT") {
                    *file = request.body;
                    return response("201 Created\r\netag: \"1\"", b"");
                }
                request.answer(&file, true)
            });
            let options = format!("'{prefix}.{endpoint}' '{server}', '{prefix}.allow_http' 'true', {keys}");
            folder.text(&format!("COPY (SELECT {value} AS v) TO {path} OPTIONS ({options})")).await;
            folder.text(&format!("CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION {path}")).await;
        }
        assert_eq!(folder.text("SELECT max(v) FROM x UNION ALL SELECT max(v) FROM y").await, "1|2", "{scheme}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_web_server_needs_no_ranges_and_its_address_may_have_a_query() {
    let folder = Folder::new();
    for name in ["a.csv", "a.parquet", "a.json"] {
        folder.within(&format!("COPY (SELECT * FROM range(100000)) TO '~/{name}'")).await;
        for (has_ranges, query) in [(true, ""), (false, ""), (true, "?sig=s3cr3t%2B&a=1")] {
            let (file, signed) =
                (std::fs::read(folder.folder.path().join(name)).unwrap(), format!("GET /{name}{query} "));
            let server = serve(move |request| match query.is_empty() || request.head.starts_with(&signed) {
                true => request.answer(&file, has_ranges),
                false => response("403 Forbidden", b""),
            });
            let sql = format!("SELECT sum(value) FROM '{server}/{name}{query}'");
            assert_eq!(folder.text(&sql).await, "4999950000");
            assert!(!folder.text(&format!("EXPLAIN VERBOSE {sql}")).await.contains("s3cr3t"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_response_that_breaks_off_is_resumed_unless_the_file_has_changed() {
    for changes in [false, true] {
        let requests = AtomicUsize::new(0);
        let server = serve(move |request| {
            let row = if changes && requests.fetch_add(1, SeqCst) > 6 { "2\n" } else { "1\n" };
            let mut answer = request.answer(format!("v\n{}", row.repeat(400_000)).as_bytes(), true);
            // That makes more pieces than `object_store` has retries.
            answer.truncate(50_000);
            answer
        });
        let outcome = Folder::new().run(&format!("SELECT sum(v) FROM '{server}/a.csv'")).await;
        assert_eq!(outcome.ok(), (!changes).then(|| vec!["400000".to_owned()]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_secret_is_in_a_plan_or_an_error() {
    let server = serve(|request| response("403 Forbidden", request.head.as_bytes()));
    let options = format!(
        "'aws.endpoint' '{server}', 'aws.allow_http' 'true', 'aws.access_key_id' 'SECRET-1', \
         'aws.secret_access_key' 'SECRET-2', 'aws.session_token' 'SECRET-3'"
    );
    let create =
        |options: &str| format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 's3://b/t/' OPTIONS ({options})");
    let (folder, copy) = (Folder::new(), format!("COPY (SELECT 1) TO 's3://b/a.csv' OPTIONS ({options})"));
    for explain in ["EXPLAIN", "EXPLAIN VERBOSE", "EXPLAIN FORMAT pgjson"] {
        for sql in [&copy, &create(&options)] {
            let shown = format!("{:?}", folder.run(&format!("{explain} {sql}")).await);
            assert!(!shown.contains("SECRET"), "{shown}");
        }
    }
    for (sql, cause) in [
        (copy, "403"),
        (create(&options), "403"),
        ("SELECT * FROM 's3://b/*.csv'".to_owned(), "403"),
        (create(&options.replace("'aws.secret_access_key'", "'x' 'aws.secret_access_key'")), "Expected"),
        (create(&options.replace("'aws.session_token'", "'aws.session_token")), "error"),
        (create(&options.replace("SECRET-3", "SECRET-3\n")), "line break"),
        (create(&options.replace("aws.session_token", "aws.sesion_token")), "no option 'aws.sesion_token'"),
        (create(&options.replace("aws.session_token", "gcp.token")), "start with 'aws.'"),
        (create(&options.replace("'true'", "'false'")), "aws.allow_http"),
        (create(&options).replace("//b/", "//b`/"), "not the name of a bucket"),
        (create(&options).replace("/t/", "/t?sig=SECRET-6"), "has a query"),
        (format!("EXPLAIN {}", create(&options.replace("aws.secret", "aws_secret"))), "start with 'aws.'"),
        (create(&options.replace("http://", "")), "must be a URL"),
        (format!("SELECT * FROM '{server}/a.csv?token=SECRET-4'"), "403"),
        (format!("SELECT * FROM '{}/a.csv'", server.replace("//", "//me:SECRET-5@")), "has a password"),
    ] {
        let outcome = async { folder.session.sql(&sql).await?.collect().await };
        let error = outcome.await.unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("SECRET"), "{sql}\n{error}");
    }
}

#[test]
fn secrets_are_masked_however_they_are_spelled_and_nothing_else_is() {
    for sql in [
        "OPTIONS ('aws.secret_access_key' /* prod */ 'SECRET', 'gcp.service_account_key' -- test\n $$SECRET$$)",
        "OPTIONS (secret_access_key 'SECRET', 's3.session_token', \"SECRET\", 'AZURE.SAS_TOKEN' SECRET)",
        "SET aws.secret_access_key TO 'SECRET'",
        "FROM 'az://c/my file.csv?sv=1&sig=SECRET'",
        "FROM 'https://SECRET@host/a?SECRET', 's3://me:SECRET@b/a'",
        "SELECT aws_token_count, aws_key FROM 's3://b/k=?/a?.csv', 'abfss://c@account/a'",
    ] {
        assert_eq!(FileSession::without_secrets(sql), sql.replace("sv=1&sig=", "").replace("SECRET", "***"));
    }
}

#[test]
fn without_credentials_a_request_is_not_signed_and_a_denial_says_so() {
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&heads);
    let server = serve(move |request| {
        seen.lock().unwrap().push(request.head);
        response("403 Forbidden", b"")
    });
    let mut command = cli::command(&["-c", "SELECT * FROM 's3://b/a.csv'"]);
    // With this server as the proxy, no request can go anywhere else.
    command.env_clear().envs([("AWS_ENDPOINT", &*server), ("AWS_PROXY_URL", &server), ("AWS_ALLOW_HTTP", "true")]);
    let error = String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(error.contains("No credentials are set"), "{error}");
    let heads = heads.lock().unwrap();
    assert!(heads.len() == 1 && heads[0].contains("/b/a.csv") && !heads[0].contains("authorization"), "{heads:?}");
}
