"""The methods that the service offers. A new one needs only an entry here."""

from collections.abc import Mapping

from solvers.declaration import Method
from solvers.methods.mm_mg import METHOD as MM_MG

CATALOG: Mapping[str, Method] = {method.name: method for method in (MM_MG,)}
