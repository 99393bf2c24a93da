//! `FileSession`: comments, aligned columns, bare quotes, the formats of genomics, and JSON that Arrow alone misreads.

use crate::files::{Folder, gzip};

async fn assert_reads(cases: &[(&str, &str, &str, &str)]) {
    for (name, text, columns, expected) in cases {
        let found = Folder::new().save(name, text).text(&format!("SELECT {columns} FROM @")).await;
        assert_eq!(found, *expected, "{name}\n{text:.300}");
    }
}

#[tokio::test]
async fn comments_above_the_data_are_skipped_and_other_lines_with_a_hash_are_not() {
    let many = "# it's \"note, one\n".repeat(20_000) + "t,v\n1,5\n2,6\n";
    assert_reads(&[
        ("a.csv", "# sensor 7\n1,2.5\n2,3.5\n", "sum(column_2)", "6.0"),
        ("a.csv", &many, "count(*), sum(v)", "2 11"),
        ("a.csv", "# a, b, c, d\r\n\r\n#\r\nt,v\r\n1,5\r\n", "t, v", "1 5"),
        ("a.csv", "# made by us\nv\n1\n2\n", "sum(v)", "3"),
        ("a.txt", "# x y z\n1 2.5 3\n4 5.5 7\n", "sum(column_3)", "10"),
        ("a.tsv", "track name=\"a b\"\nx\t10\t90\ny\t40\t70\n", "count(*)", "2"),
        ("a.csv", "# note\n#id,level\n1,2\n", "\"#id\", level", "1 2"),
        ("a.csv", "#,name\n1,ann,\n", "\"#\", name", "1 ann"),
        ("a.csv", "#ff0000,1\n#00ff00,2\nblue,3\n", "count(*)", "3"),
        ("a.csv", "# host,note\nweb1,ok\nweb2,N/A\n", "count(*)", "2"),
        ("a.csv", "# order,customer\n#1001,ann\n#1002,bob\nA17,cy\n", "count(*)", "3"),
        ("a.csv", "track 1,x?a=1,3\ntrack 2,x?a=2,4\nother,x,5\n", "count(*)", "3"),
        ("a.csv", "# of items\n1\n2\n", "sum(\"# of items\")", "3"),
    ])
    .await;
}

#[tokio::test]
async fn columns_may_be_separated_or_aligned_with_spaces() {
    assert_reads(&[
        ("a.txt", "id lo hi\n1 5 20\n3 120 450\n", "sum(hi)", "470"),
        ("a.txt", "  id    lo   hi\n   1     5   20\n 300 12000 45000\n", "sum(id), sum(hi)", "301 45020"),
        ("a.txt", "city       n\nNew York   12\nRome        3\n", "city, n", "New York 12|Rome 3"),
        ("a.txt", "at                    v\n2024-01-02 10:00:00   5\n", "at, v", "2024-01-02T10:00:00 5"),
        ("a.txt", "1.5   2.5  \n10.5  3.5\n", "sum(column_2)", "6.0"),
        ("a.txt", "a b c\n1 2 3\n4  6\n", "count(b), sum(c)", "1 9"),
        ("a.txt", " a b c\n0 1 2.5 3\n1 4 5.0 6\n", "sum(c)", "9"),
        ("a.txt", "name    city\nAnn     Rome\nBob Li  Oslo\n", "city", "Oslo|Rome"),
        ("a.csv", "street address\n12  Elm\n7  Oak\n9  Ash\n", "min(\"street address\")", "12  Elm"),
        ("a.csv", "Hello there.  How are you?\nFine.  Thanks.\nGood.  Bye.\n", "*", "Fine.  Thanks.|Good.  Bye."),
        ("a.txt", "2024-01-01 10:00:00  INFO,a\n2024-01-01 10:00:01  WARN,b\n", "a", "b"),
        ("a.txt", "sum in EUR\n1 200 300\n2 300 400\n", "sum(\"sum in EUR\")", "3500700"),
        ("a.csv", "id,   v\n1,    2\n  \n3,    4\n", "sum(id)", "4"),
    ])
    .await;
    let late = format!("a   b\n{}5\n", "1   2\n".repeat(500));
    let error = Folder::new().save("a.txt", late).error("SELECT * FROM @").await;
    assert!(error.contains("line 502 of") && error.contains("1 fields instead of 2"), "{error}");
}

#[tokio::test]
async fn a_quote_between_tabs_is_text_unless_all_quotes_pair_up() {
    let rows = "id\tname\tn\n1\t\"Big\" box\t5\n2\t\"half open\t6\n3\tplain\t7\n4\t9\" nail\t8\n";
    let usual = format!("id\tname\n{}", "1\tbolt\n".repeat(300_000));
    assert_reads(&[
        ("a.tsv", "\"id\"\t\"t\"\n1\t\"say \\\"hi\\\" now\"\n2\t\"plain\"\n", "sum(id)", "3"),
        ("a.tsv", rows, "name", "\"Big\" box|\"half open|9\" nail|plain"),
        ("a.tsv", &format!("{usual}2\t\"open\n3\tx\n4\t9\" nail\n"), "count(*), min(name)", "300003 \"open"),
        ("a.tsv", &format!("{usual}2\t\"open\n3\tx\n"), "count(*)", "300002"),
        ("a.tsv", "id\tname\n1\t\"a\tb\"\n2\t\"say \"\"c\"\"\nd\"\n", "name", "a\tb|say \"c\"\nd"),
    ])
    .await;

    let mut folder = Folder::new();
    let declared = "CREATE EXTERNAL TABLE t (id INT, name TEXT) STORED AS CSV LOCATION @; SELECT count(name) FROM t";
    assert_eq!(folder.save("a.tsv", format!("{usual}2\t\"open\n3\tx\n")).text(declared).await, "300002");
    let error = folder.save("a.tsv", "id\tname\n1\t\"open\n2\t9\"\n").error("SELECT * FROM @").await;
    assert!(error.contains("line 2 of") && error.contains("is ambiguous"), "{error}");
    let counted = |quote| {
        let create = "CREATE OR REPLACE EXTERNAL TABLE t STORED AS CSV LOCATION @";
        format!("{create} OPTIONS ('format.quote' '{quote}'); SELECT count(name) FROM t")
    };
    assert_eq!([folder.text(&counted("")).await, folder.text(&counted("\"")).await], ["2", "1"]);
    let error = folder.save("a.csv", "id,name\n1,\"open\n2,x\n3,9\" nail\n").error("SELECT * FROM @").await;
    assert!(error.contains("line 2 of") && error.contains("never closed"), "{error}");
    assert_eq!(folder.text(&counted("")).await, "3");
}

#[tokio::test]
async fn bed_gtf_and_vcf_are_known_by_their_endings() {
    let gtf = "#!build one\nc\tme\texon\t11\t91\t.\t+\t.\tgene_id \"g\"; tx \"t\";\n###\n\
               c\tme\tCDS\t5\t9\t0.5\t-\t0\tn \"1\";\n";
    let vcf = format!(
        "##fileformat=VCFv4.2\n{}#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tS1\n\
         1\t2000\t.\tA\tT,G\t.\tPASS\tDP=3\tGT:DP\t1:30\nX\t2001\trs1\tT\tC\t9.5\tPASS\t.\tGT:DP\t0:5\n",
        "##contig=<ID=a,length=1,note=\"x\ty\tz\">\n".repeat(5000)
    );
    let tracks = "browser position c:1-9\ntrack name=a\n1\t1\t9\ntrack name=b\n2\t4\t7\n";
    let blocks = "c\t0\t900\tx\t0\t+\t0\t900\t0\t2\t120,200\t0,700\nc\t0\t90\ty\t0\t+\t0\t90\t0\t1\t90\t0\n";
    assert_reads(&[
        ("a.bed", "chr1\t2000\t2001\nchr1\t30000\t40000\n", "sum(\"end\" - start)", "10001"),
        ("a.bed", "chr1\t2000\t2001\nchr1\t30000\t40000\n", "sum(column_3 - column_2)", "10001"),
        ("a.bed", tracks, "arrow_typeof(chrom), column_2", "Utf8 1|Utf8 4"),
        ("a.bed", "chr1\t1e+05\t2e+05\n.\t-1\t-1\n", "count(*)", "2"),
        ("a.bed", "chr\tstart\tend\t1001\nc\t1\t9\t5\n", "start + \"1001\"", "6"),
        ("a.bed", "# a note\n# chrom\tlo\thi\nc\t1\t9\n", "hi - lo", "8"),
        ("a.BED", "chr1 5 9\nchr2 6 8\n", "chrom, start", "chr1 5|chr2 6"),
        ("a.bed", "#chrom\tfrom\tupto\nc\t1\t9\n", "\"#chrom\", upto", "c 9"),
        ("a.bed", blocks, "block_sizes", "120,200|90"),
        ("a.gtf", gtf, "feature, score, attributes", "CDS 0.5 n \"1\";|exon NULL gene_id \"g\"; tx \"t\";"),
        ("a.vcf", &vcf, "chrom, pos + 1, alt, qual, s1", "1 2001 T,G NULL 1:30|X 2002 C 9.5 0:5"),
    ])
    .await;
    // bgzip writes many gzip members.
    let members = [gzip(b"c\t1\t9\n".to_vec()).await, gzip(b"c\t2\t8\n".to_vec()).await].concat();
    assert_eq!(Folder::new().save("a.bed.gz", members).text("SELECT sum(start) FROM @").await, "3");
}

#[tokio::test]
async fn commas_are_told_apart_by_the_whole_table() {
    let lists = format!("id\tsizes\n{}2\t7,80,900\n", "1\t120,200\n1\t100\n".repeat(2000));
    assert_reads(&[
        ("a.tsv", &lists, "max(sizes)", "7,80,900"),
        ("a.tsv", "id\tn\n1\t1,20,200\n2\t100\n3\t7,900\n", "sum(n)", "128200"),
        ("a.csv", "depth, m;mass, kg\n1,5;2,5\n2,25;3,5\n", "sum(\"mass, kg\")", "6.0"),
    ])
    .await;
}

#[tokio::test]
async fn a_given_format_keeps_all_of_its_time() {
    for (text, format, expected) in [
        ("2024030917", "%Y%m%d%H", "2024-03-09T17:00:00"),
        ("09/03/2024 5 PM", "%d/%m/%Y %I %p", "2024-03-09T17:00:00"),
        ("09/03/2024 17:05:06:250", "%d/%m/%Y %H:%M:%S:%3f", "2024-03-09T17:05:06.250"),
    ] {
        let create = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION @";
        let sql = format!("{create} OPTIONS ('format.timestamp_format' '{format}'); SELECT at FROM t");
        assert_eq!(Folder::new().save("a.csv", format!("at,n\n{text},1\n")).text(&sql).await, expected);
    }
}

#[tokio::test]
async fn json_values_stay_whole_wherever_they_are_in_the_file() {
    let huge = "1".repeat(45);
    for (usual, last, column, expected) in [
        ("1", "9223372036854775809", "v", "9223372036854775809"),
        ("1", "-123456789012345678901234567890", "v", "-123456789012345678901234567890"),
        ("1", &huge, "v", &huge),
        ("[1]", "[18446744073709551615]", "v[1]", "18446744073709551615"),
        ("\"a\"", r#""\ud842\udfb7 \ud83d\ude00 \\ud842""#, "v", "𠮷 😀 \\ud842"),
        ("{\"x\": [\"a\"]}", r#"{"x": ["\uD842\uDFB7"]}"#, "v['x'][1]", "𠮷"),
        ("\"none\"", "{\"x\": 1.50}", "v", "{\"x\": 1.50}"),
        ("{\"x\": 1}", "{\"x\": \"s\"}", "v['x']", "s"),
        ("{\"x\": [1]}", "{\"x\": [[2]]}", "v['x'][1]", "[2]"),
    ] {
        for rows in [1, 30_000] {
            let text =
                format!("{{\"id\": 1, \"v\": {usual}}}\n").repeat(rows) + &format!("{{\"id\": 2, \"v\": {last}}}\n");
            let sql = format!("SELECT {column} FROM @ WHERE id = 2");
            assert_eq!(Folder::new().save("a.jsonl", text).text(&sql).await, expected, "{rows} {last}");
        }
    }
    let declared = "CREATE EXTERNAL TABLE t (v TEXT) STORED AS JSON LOCATION @; SELECT v FROM t";
    assert_eq!(Folder::new().save("a.json", r#"{"v": "\ud842\udfb7"}"#).text(declared).await, "𠮷");
}

#[tokio::test]
async fn json_that_is_cut_off_anywhere_is_an_error() {
    let whole = "[\n{\"id\": 1, \"s\": \"]\"},\n{\"id\": 2, \"s\": \"}\"}\n]";
    for sql in ["SELECT id FROM @", "CREATE EXTERNAL TABLE t (id INT) STORED AS JSON LOCATION @; SELECT id FROM t"] {
        assert_eq!(Folder::new().save("a.json", whole).text(sql).await, "1|2");
        for end in 1..whole.len() {
            let outcome = Folder::new().save("a.json", &whole[..end]).run(sql).await;
            assert!(outcome.as_ref().is_err_and(|error| error.to_string().contains("a.json")), "{end}: {outcome:?}");
        }
    }
}
