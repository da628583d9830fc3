"""Nothing reaches machine code unchecked, and a fork never inherits a held lock."""

import multiprocessing
import os
import pickle
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from llvmlite.binding import ffi
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import TypingError

from koopman_gym import InputError, SB3VecEnv, System, design, load_system, make_agent
from koopman_gym.compiler import locks, traced
from koopman_gym.compiler.jit import compile_for, header
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.simulation.adaptive import AdaptiveStepper
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.simulation.law import FeedbackLaw


def read_only_twin(thing):
    """As joblib and Ray unpickle it, and a check that its buffers are never written."""
    buffers = []
    data = pickle.dumps(thing, protocol=5, buffer_callback=buffers.append)
    frozen = [bytes(buffer.raw()) for buffer in buffers]
    before = [bytearray(part) for part in frozen]
    return pickle.loads(data, buffers=frozen), lambda: frozen == before


@pytest.mark.parametrize("family", ["KoopmanGym", "KoopmanGymRL"])
@pytest.mark.parametrize("kind", ["single", "vector", "sb3"])
def test_an_environment_unpickled_read_only_goes_on_alike(family, kind):
    env_id = f"{family}/NoisyManifold-v0"
    env = gym.make(env_id) if kind == "single" else gym.make_vec(env_id, 16, max_episode_steps=3)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape)
    action.flags.writeable = False
    env.step(action)
    env = SB3VecEnv(env) if kind == "sb3" else env
    for resets_first in (False, True):
        twin, is_untouched = read_only_twin(env)
        if resets_first:
            np.testing.assert_equal(twin.reset(), env.reset())
        for _ in range(4):
            np.testing.assert_equal(twin.step(action)[:3], env.step(action)[:3])
        assert is_untouched()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lqr", "kooc", "koopman-mpc", "nmpc", "optimal"])
def test_an_agent_unpickled_read_only_acts_alike(name):
    system = load_system("TuMap")
    agent = make_agent(name, system)
    agent.act([1.0, 1.0])
    twin, is_untouched = read_only_twin(agent)
    for x in ([0.9, 0.5], [-1.0, 2.0]):
        np.testing.assert_allclose(twin.act(x), agent.act(x), rtol=1e-5)
    assert is_untouched()


def test_a_law_unpickled_read_only_compiles():
    system = load_system("TuMap")
    law, _ = read_only_twin(FeedbackLaw.traced(system, lambda x, k: k[0] * x[1], [-0.3]))
    (cost,) = CompiledRollout(system, law).run(np.ones((1, 2)))["cost"]
    assert cost == pytest.approx(design.simulate(system, [1, 1], lambda x: [-0.3 * x[1]]).cost)


@pytest.mark.parametrize("rate", [5, 500])
def test_batched_step_broadcasts_one_input_and_refuses_other_shapes(rate):
    equations = {"x": "y", "y": f"{rate}*(u - y) - sin(x)"}
    system = System(equations, start=1, limits={"u": 1}, dt=0.1)
    step, x = design.batched_step(system), np.tile([0.3, 0.1], (64, 1))
    expected = design.step(system, x[0], 0.5).state
    np.testing.assert_allclose(step(x, np.array([[0.5]]))[0], np.tile(expected, (64, 1)), 1e-3)
    for states, inputs in ((x, x[:32, :1]), (x, x), (x[:, :1], x[:, :1]), (x[0], x[0, :1])):
        with pytest.raises(InputError, match=r"states \(k, 2\) and inputs \(k, 1\)"):
            step(states, inputs)


def test_short_arrays_and_laws_of_other_plants_are_refused():
    system, x, keys = load_system("NoisyManifold"), np.ones((32, 2)), np.arange(32, dtype=np.uint64)
    law = FeedbackLaw.traced(system, lambda x, k: k[0] * x[1], [-3.0])
    stepper, rollout = CompiledStepper(system), CompiledRollout(system, law)
    for call in (
        lambda: stepper.step(x, np.ones((16, 1))),
        lambda: stepper.step(np.ones((32, 1)), np.ones((32, 1))),
        lambda: stepper.step(x, np.ones((32, 1)), keys[:16]),
        lambda: rollout.run(np.ones((32, 1))),
        lambda: rollout.run(x, keys[:16]),
        lambda: rollout.trajectory(x[0], np.zeros(0)),
        lambda: FeedbackLaw(law.program, np.zeros(0)),
        lambda: CompiledRollout(load_system("LogisticMap"), law),
    ):
        with pytest.raises(InputError, match=r"shape|2 states"):
            call()
    strided = stepper.step(np.ones((2, 32), "f4").T, x[:, :1], np.repeat(keys, 2)[::2])
    np.testing.assert_equal(strided, stepper.step(x, np.ones((32, 1)), keys))


def test_a_kernel_never_misreads_its_arguments():
    source = header(fused=False) + (
        "from koopman_gym.compiler.native_call import call\n"
        "double = outer(lambda address, x, y: call(address, (x, y)))"
    )
    native = NativeFunction(traced.trace(lambda x: {"y": [2 * x[1]]}, x=2))
    x, y = np.array([1.0, 4.0]), np.zeros(1)
    kernel = compile_for(source, "double", (native.address, x, y))
    kernel(native.address, np.frombuffer(x.tobytes()), y)
    assert y == 8
    for arrays in ((np.ones(4)[::2], y), (x.astype(np.int64), y), (x, np.frombuffer(y.tobytes()))):
        with pytest.raises(TypingError, match="contiguous float64"):
            kernel(native.address, *arrays)


def survives_a_fork(hold, work):
    """Whether a child can `work`, if forked while another thread is inside `hold(wait)`."""
    is_held = threading.Event()
    thread = threading.Thread(target=hold, args=(lambda: (is_held.set(), time.sleep(0.1)),))
    thread.start()
    assert is_held.wait(60)
    # A new thread may get the dead one's identity, and with it its locks; so use the first.
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    thread.join()
    return child.exitcode == 0


forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
with_threads = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.mark.slow
@forks
@with_threads
def test_a_fork_while_another_thread_holds_any_lock():
    system = System({"x": "abs(x) - 3*x + u"}, start=1, limits={"u": 1}, dt=0.1)
    stepper, adaptive = system.derived(CompiledStepper), system.derived(AdaptiveStepper)
    held = [locks.CASADI, locks.COMPILER, global_compiler_lock, ffi.lib._lock]
    held += [stepper._scratch.lock, adaptive._scratch.lock]
    held += [EpisodePrograms.step.lock] if sys.version_info < (3, 12) else []

    def work():
        for plant in (system, system.replace(Q=2)):
            plant.derived(CompiledStepper).step(np.ones((1, 1)), np.ones((1, 1)))
            design.step(plant, [1], [1])
        with global_compiler_lock:
            pass

    for lock in held:

        def hold(wait, lock=lock):
            with lock:
                wait()

        assert survives_a_fork(hold, work), lock


@forks
@with_threads
def test_a_fork_while_another_thread_imports(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text("from koopman_gym import wait\nwait()\nis_whole = True")
    monkeypatch.setattr("koopman_gym.__path__", [str(tmp_path)])

    def hold(wait):
        monkeypatch.setattr("koopman_gym.wait", wait, raising=False)
        __import__("koopman_gym.slow")

    def work():
        from koopman_gym.slow import is_whole

        assert is_whole

    assert survives_a_fork(hold, work)
    del sys.modules["koopman_gym.slow"], sys.modules["koopman_gym"].slow
