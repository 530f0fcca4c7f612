// Results that are no picture, as curves: spectra, traces, and sparse coefficients.

import { fetchJson, query } from "./api.js";
import { chart } from "./chart.js";
import { byId, fillSelect } from "./dom.js";
import { Scope, update } from "./state.js";

// The service sends so many curves at a time.
const AT_ONCE = 16;

const [main, lower] = ["curves", "measured"].map((id) => chart(byId(id)));
const pick = byId("curve");

let scope = new Scope();

/** Draw one column of each side, or all the maps of an unmixing. No sides clear the plots. */
export function showSignals(sides, { kind, measured } = {}, keepsView = false) {
  scope = scope.renewed();
  byId("measured-box").hidden = !(sides.length && measured);
  if (!sides.length) return [main, lower].forEach((own) => own.show({ curves: [] }));
  const { count, names } = sides.at(-1).curves;
  const isTogether = kind === "components" && count <= AT_ONCE;
  const options = Array.from({ length: count }, (_, n) => [n, names?.[n] ?? `Column ${n + 1}`]);
  fillSelect(pick, options, keepsView ? Number(pick.value) : 0);
  byId("curve-control").hidden = count === 1 || isTogether;

  function draw(plot, sources, isStems, keep) {
    const first = isTogether ? 0 : Number(pick.value);
    const named = (answers) =>
      answers.flatMap((answer, side) => {
        const { name, dtype, isData } = sources[side];
        return answer.slice(0, isTogether ? count : 1).map((curve) => ({
          ...curve,
          name: [sources.length > 1 && name, curve.name].filter(Boolean).join(": "),
          dtype,
          isFaint: isData && sources.length > 1,
        }));
      });
    const fetchCurves = async (low, high) => {
      const members = query({ first, low, high });
      const answers = sources.map(({ path }) =>
        fetchJson(`${path}/curves?${members}`, { signal: scope.signal }),
      );
      return named((await Promise.all(answers)).map((answer) => answer.curves));
    };
    const show = (own) =>
      plot.show({
        xName: sources[0].curves.x_name,
        curves: own,
        isStems,
        keep,
        refine: fetchCurves,
      });
    if (first < AT_ONCE)
      return show(named(sources.map((source) => source.curves.curves.slice(first))));
    show([]);
    scope.run(
      async () => show(await fetchCurves()),
      (error) => update({ trouble: error.message }),
    );
  }

  function drawAll(keep) {
    scope = scope.renewed();
    draw(main, sides, kind === "coefficients", keep);
    if (measured) draw(lower, [measured], false, keep);
  }
  pick.onchange = () => {
    update({ trouble: null });
    drawAll(true);
  };
  drawAll(keepsView);
}
