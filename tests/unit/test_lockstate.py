import pytest

from sidecar.daemon.lockstate import LockState


class Clock:
    now = 1000.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


def unlocked(clock, idle_timeout, ttl):
    state = LockState(clock)
    state.set_limits(idle_timeout, ttl)
    state.unlock("passphrase")
    return state


def test_activity_puts_off_the_idle_lock_and_never_the_ttl(clock):
    state = unlocked(clock, 10, 25)
    for left in (10, 7):
        clock.now += 9
        assert state.overdue() is None
        state.touch()
        assert state.seconds_left() == left
    clock.now += 7
    assert state.overdue() == "ttl"


def test_a_machine_that_slept_past_the_deadline_is_overdue_on_waking(clock):
    state = unlocked(clock, 900, 0)
    clock.now += 899.9
    assert state.overdue() is None
    clock.now += 8 * 3600
    assert (state.overdue(), state.seconds_left()) == ("idle", 0)


def test_zero_means_never(clock):
    state = unlocked(clock, 0, 0)
    clock.now += 1e9
    assert (state.overdue(), state.seconds_left()) == (None, None)


def test_only_a_lock_on_purpose_holds_and_an_unlock_releases_it(clock):
    state = unlocked(clock, 10, 0)
    state.lock("idle")
    assert (state.held, state.locked_because, state.seconds_left()) == (False, "idle", None)
    state.lock("manual")
    state.lock("keeper_exit")
    assert (state.held, state.locked_because) == (True, "manual")
    state.unlock("keychain")
    assert (state.held, state.method) == (False, "keychain")


def test_failures_back_off_up_to_a_bound_until_a_success(clock):
    state, pauses = LockState(clock), []
    assert state.retry_in() == 0
    for _ in range(8):
        state.note_failure()
        pauses.append(state.retry_in())
    assert pauses == [0.5, 1, 2, 4, 8, 16, 30, 30]
    state.unlock("passphrase")
    state.note_failure()
    assert state.retry_in() == 0.5
