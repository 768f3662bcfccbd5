"""Puts of arrays, and of numbers that have no limits, from libca."""

import logging

import numpy as np
import pytest

from nlbpm.ca.puts import PutRefusedError, Writes
from nlbpm.ca.store import PvSpec, Store
from support.libca import NORMAL, PUT_FAILED, STRING, Libca
from support.serving import Loop

LENGTH = 3000


@pytest.fixture(scope="module")
def served():
    store, taken = Store([PvSpec("many", length=LENGTH, writable=True), PvSpec("one", writable=True)]), []

    async def apply(name, value):
        if np.size(value) == 2:
            raise PutRefusedError("not two")
        taken.append(value)
        store.post(name, value)

    with Loop() as loop, Libca([loop.serve(store, Writes(apply)).port]) as client:
        yield client, taken


@pytest.mark.parametrize("dbr", range(7))
@pytest.mark.parametrize("length", [1, 5, LENGTH])
def test_an_array_of_any_type_comes_as_floats_of_the_length_sent(served, dbr, length):
    client, taken = served
    values = np.arange(length) % 100
    assert client.put("many", values.astype(str) if dbr == STRING else values, dbr) == NORMAL
    assert (taken[-1].dtype, taken[-1].tolist()) == (float, values.tolist())


def test_an_array_may_hold_nan_and_its_log_line_is_short(served, caplog):
    client, _ = served
    with caplog.at_level(logging.INFO, "nlbpm"):
        assert client.put("many", [0.5, np.nan, *range(LENGTH - 2)]) == NORMAL
    assert np.isnan(client.get("many").values[1])
    assert " new=[0.5,nan,0,...(3000)] " in caplog.messages[-1]


@pytest.mark.parametrize(
    ("name", "value"), [("many", [1, 2]), ("many", [1, np.inf, 3]), ("one", np.nan), ("one", -np.inf)]
)
def test_a_refused_put_changes_nothing(served, name, value):
    client, taken = served
    before = len(taken)
    assert (client.put(name, value), len(taken)) == (PUT_FAILED, before)


def test_a_scalar_with_no_limits_takes_any_finite_number(served):
    client, taken = served
    assert (client.put("one", -1.5e30), taken[-1], type(taken[-1])) == (NORMAL, -1.5e30, float)
