import ast
import io

import numpy as np

from app.formats import npy
from app.formats.format import Selection


def test_a_header_that_python_fails_to_parse_once_is_read_again(monkeypatch):
    parse, faults = ast.literal_eval, [SystemError("AST constructor recursion depth mismatch")]

    def flaky(text):
        if faults:
            raise faults.pop()
        return parse(text)

    np.save(file := io.BytesIO(), np.eye(3))
    monkeypatch.setattr(ast, "literal_eval", flaky)
    np.testing.assert_array_equal(npy.read(file, Selection(max_bytes=1000)).array, np.eye(3))
    assert not faults
