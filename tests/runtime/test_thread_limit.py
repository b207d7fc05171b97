"""How many threads a solve uses."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxnt
from jaxnt._runtime import allowance, blas, cpu_client, workers
from jaxnt._runtime.allowance import cores

from ..problems import dense

V1, V2 = "- cgroup cgroup rw,cpu,cpuacct", "- cgroup2 cgroup2 rw"


def old(time):
    return {"cpu.cfs_quota_us": f"{time}\n", "cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    "groups, root, kind, files, expected",
    [
        ("0::/", "/", V2, {".": {"cpu.max": "150000 100000\n"}}, 1.5),
        ("0::/", "/", V2, {".": {"cpu.max": "max 100000\n"}}, math.inf),
        ("0::/a/b", "/", V2, {"a": {"cpu.max": "2 1"}, "a/b": {"cpu.max": "3 1"}}, 2),
        ("0::/../other", "/", V2, {".": {"cpu.max": "3 1"}}, 3),
        ("3:cpuset:/x\n2:cpu,cpuacct:/a", "/", V1, {"a": old(50000), "x": old(1)}, 0.5),
        ("2:cpu,cpuacct:/docker/a", "/docker/a", V1, {".": old(400000)}, 4),
        ("2:cpu,cpuacct:/", "/", V1, {".": old(-1)}, math.inf),
        ("nonsense", "/", V1, {}, math.inf),
    ],
)
def test_a_containers_quota_is_found(tmp_path, groups, root, kind, files, expected):
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:3 {root} {tmp_path}/sys rw shared:1 {kind}\n"
    (tmp_path / "mountinfo").write_text(mounts)
    for group, contents in files.items():
        (tmp_path / "sys" / group).mkdir(parents=True, exist_ok=True)
        for name, text in contents.items():
            (tmp_path / "sys" / group / name).write_text(text)
    assert allowance.quota(tmp_path) == expected


@pytest.fixture
def eight_cores(monkeypatch):
    for module in (allowance, blas, cpu_client):
        monkeypatch.setattr(module, "visible_cores", lambda: 8)
    monkeypatch.setattr(allowance, "quota", lambda: math.inf)


@pytest.mark.parametrize(
    "quota, chosen, expected", [(math.inf, "", 8), (2.5, "", 3), (0.1, "4", 1), (6, "4", 4)]
)
def test_the_least_limit_holds(eight_cores, monkeypatch, quota, chosen, expected):
    monkeypatch.setattr(allowance, "quota", lambda: quota)
    monkeypatch.setenv("JAXNT_THREADS", chosen)
    assert cores() == expected


@pytest.mark.parametrize("most, items", [(1, 40), (3, 40), (3, 1)])
def test_the_limit_bounds_our_threads_and_those_of_blas(eight_cores, monkeypatch, most, items):
    def work(_):
        counts = [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]
        seen[threading.get_ident()] = max(counts, default=1)

    seen = {}
    monkeypatch.setenv("JAXNT_THREADS", str(most))
    blas._libraries.cache_clear()
    with threadpool_limits(2, "blas"):
        workers.spread(work, range(items))
    assert len(seen) <= most and set(seen.values()) == {1}


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads cannot be counted")
def test_xlas_pools_follow_the_limit(eight_cores, monkeypatch):
    def new_threads(limit):
        before = set(os.listdir("/proc/self/task"))
        with monkeypatch.context() as patch:
            patch.setenv("JAXNT_THREADS", str(limit))
            devices.append(cpu_client._new_device())
        return len(set(os.listdir("/proc/self/task")) - before)

    devices, environment = [], dict(os.environ)
    assert new_threads(1) < new_threads(4) and os.environ == environment


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_limit_is_refused(monkeypatch, text):
    monkeypatch.setenv("JAXNT_THREADS", text)
    with pytest.raises(ValueError, match=f"JAXNT_THREADS must be a positive integer, got '{text}'"):
        jaxnt.solve(*dense(1))


def test_a_solve_on_another_thread_leaves_blas_to_the_user():
    def blas_threads():
        return max(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")

    with ThreadPoolExecutor(1) as pool:
        usual = blas_threads()
        pool.submit(jaxnt.solve, *dense(1)).result()
        assert blas_threads() == usual
        with threadpool_limits(1, "blas"):
            assert blas_threads() == 1


class PerThread(threading.local):
    """A BLAS with a limit for each thread, as MKL has."""

    threads = 4

    def get_num_threads(self):
        return self.threads

    def set_num_threads(self, threads):
        self.threads = threads


def test_a_limit_for_each_thread_holds_and_is_never_left_set(eight_cores, monkeypatch):
    def work(_):
        both_inside.wait(30)
        seen.append(library.threads)

    def overlapping():
        with blas.on_one_thread():
            both_inside.wait(30)
            both_inside.wait(30)
        return library.threads

    library, seen, both_inside = PerThread(), [], threading.Barrier(2)
    monkeypatch.setattr(blas, "_libraries", lambda per_thread, _: [library] * per_thread)
    workers.spread(work, range(2))
    with ThreadPoolExecutor(1) as pool:
        with blas.on_one_thread():
            other = pool.submit(overlapping)
            both_inside.wait(30)
        both_inside.wait(30)
    assert seen == [1, 1] and library.threads == other.result() == 4
