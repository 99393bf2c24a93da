"""Sessions, threads, signals and forks."""

import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Timer

import pyarrow as pa
import pytest

import prefap

ENDLESS = "SELECT sum(value % 7) FROM range(9000000000000000)"
BAND = "SELECT count(*), sum(r.value & s.value) FROM range(99000) r JOIN range(99000) s ON abs(r.value - s.value) < 2"


def value(result):
    return result.to_arrow()[0][0].as_py()


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_session_holds_tables_and_a_calls_own_do_not_stay(tmp_path):
    session = prefap.Session()
    session.register("Kept", pa.table({"v": [1]}))
    assert value(session.sql("SELECT v FROM Kept", kept=pa.table({"v": [2]}))) == 2
    assert value(session.sql("SELECT v FROM Kept")) == 1
    session.sql(f"COPY kept TO '{tmp_path}/kept.csv'")
    assert (tmp_path / "kept.csv").read_text() == "v\n1\n"
    session.unregister("Kept")
    with pytest.raises(prefap.Error, match="not found"):
        session.sql("SELECT * FROM kept")


def test_names_that_differ_in_capitals_are_one_name():
    session, (one, two) = prefap.Session(), (pa.table({"v": [number]}) for number in (1, 2))
    with pytest.raises(ValueError, match="two tables have the name 't'"):
        session.sql("SELECT v FROM T", T=one, t=two)
    session.register("T", one)
    session.register("t", two)
    assert [value(session.sql(f"SELECT v FROM {name}")) for name in ("T", '"T"', "t")] == [2, 2, 2]
    session.unregister("t")
    with pytest.raises(prefap.Error, match="not found"):
        session.sql('SELECT v FROM "T"')


def test_a_table_that_is_made_under_the_name_of_a_calls_own_stays():
    session = prefap.Session()
    session.sql("CREATE OR REPLACE TABLE t AS SELECT v + 1 AS v FROM t", t=pa.table({"v": [1]}))
    assert value(session.sql("SELECT v FROM t")) == 2


def test_settings_threads_and_the_memory_limit():
    assert "Prefap" not in prefap.Session(settings={"prefap.enabled": False}).sql(BAND).explain()
    assert prefap.Session(threads=3).sql("SHOW datafusion.execution.target_partitions").to_polars()["value"][0] == "3"
    limited = prefap.Session(threads=1, memory_limit="2M")
    assert value(limited.sql(BAND)) == 3 * 99_000 - 2
    plan = limited.sql("EXPLAIN ANALYZE " + BAND).to_polars()["plan"][0]
    assert "spill_count=0" not in next(line for line in plan.splitlines() if "PrefapJoinExec" in line)
    with pytest.raises(prefap.Error, match="absent"):
        limited.set("prefap.absent", 1)
    with pytest.raises(ValueError, match="such as '2G'"):
        prefap.Session(memory_limit="lots")


def test_threads_do_not_see_each_others_tables():
    def own(number):
        return value(prefap.sql("SELECT v FROM t", t=pa.table({"v": [number]})))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(own, range(40))) == list(range(40))


@pytest.mark.parametrize("read", ["result.to_arrow()", "list(result)", "repr(result)"])
def test_another_thread_runs_during_a_query_and_ctrl_c_stops_it(read):
    script = f"""
import os, signal, threading, time, prefap
signal.signal(signal.SIGINT, signal.default_int_handler)
result = prefap.sql("{ENDLESS}")
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    {read}
except KeyboardInterrupt:
    # The query's threads come to rest.
    while True:
        before = time.process_time()
        time.sleep(0.2)
        if time.process_time() - before < 0.01:
            break
    print(len(next(iter(prefap.sql("SELECT 1")))))
"""
    assert run(script) == "1\n"


def test_a_fork_works_before_the_first_query_and_says_why_not_after():
    script = """
import os, prefap
def child():
    if os.fork() == 0:
        try:
            print(len(next(iter(prefap.sql("SELECT 1")))), flush=True)
        except prefap.Error as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
child()
prefap.sql("SELECT 1")
child()
"""
    before, after = run(script).splitlines()
    assert before == "1" and "'spawn'" in after


def test_no_other_library_is_needed():
    script = "import sys, prefap; repr(prefap.sql('SELECT 1')); print({'pandas', 'polars', 'pyarrow'} & {*sys.modules})"
    assert run(script) == "set()\n"


def test_everything_public_has_a_docstring():
    for kind in (prefap.Session, prefap.Result, prefap.Batch):
        assert all(inspect.getdoc(member) for name, member in inspect.getmembers(kind) if not name.startswith("_"))


def test_a_join_that_rejects_most_pairs_for_seconds_warns():
    sql = "SELECT count(*) FROM range(2000000) r JOIN range(2000000) s ON (r.value + s.value) % 1000003 = 5"
    # DataFusion's nested loop cannot be cancelled within a batch, so it gets a process of its own.
    command = [sys.executable, "-c", f"import prefap; prefap.sql({sql!r}).to_arrow()"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as child:
        deadline = Timer(100, child.kill)
        deadline.start()
        warning = child.stderr.readline()
        deadline.cancel()
        child.kill()
    assert "RuntimeWarning" in warning and "% 1000003 = 5" in warning and "would help" in warning
