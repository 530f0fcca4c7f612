"""The catalog, and a submission route for each solver in it."""

from fastapi import APIRouter

from app.api.routes.submission import add_submission_route
from app.documents.views import Catalog, SolverView
from app.inputs.intake import find_method
from worker.catalog import CATALOG

router = APIRouter(prefix="/v1/solvers", tags=["solvers"])


@router.get("")
async def list_solvers() -> Catalog:
    """Every solver, with its inputs, outputs and parameters."""
    return Catalog(solvers=[SolverView.of(method) for method in CATALOG.values()])


@router.get("/{solver}")
async def get_solver(solver: str) -> SolverView:
    """One solver's inputs, outputs and parameters."""
    return SolverView.of(find_method(solver))


for _method in CATALOG.values():
    add_submission_route(router, _method)


@router.post("/{solver}/jobs", include_in_schema=False)
async def refuse_unknown_solver(solver: str) -> None:
    """Matches only a name that no route above has, to answer with the names that exist."""
    find_method(solver)
