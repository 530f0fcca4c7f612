import subprocess
import sys

SCRIPT = """
import gc
from numba.core.dispatcher import Dispatcher
from worker.catalog import CATALOG, warm_up

def compiled():
    kernels = [found for found in gc.get_objects() if issubclass(type(found), Dispatcher)]
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.signatures}

warm_up()
warm = compiled()
for method in CATALOG.values():
    for example in (task.example() for task in method.tasks):
        inputs = {name: array.copy() for name, array in example.inputs.items()}
        for array in inputs.values():
            array.flags.writeable = False  # As stored arrays are.
        method.function(**inputs, **example.params)
print(len(warm), *(compiled() - warm), sep="\\n")
"""


def test_after_the_warm_up_no_example_compiles_a_kernel():
    count, *late = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).splitlines()
    assert int(count) > 0
    assert not late
