// The order form: a task, its files and its parameters, all from the catalog.

import { fetchBlob, fetchJson } from "./api.js";
import { byId, element } from "./dom.js";
import { fileField, parameterField } from "./fields.js";

const READ = {
  description: 'What a file cannot say, as in {"data": {"key": "Y", "axes": "CYX"}}.',
};

let solver, task, inputs, params, read;
let holdsExample = false;

export function offerTasks(solvers) {
  const tasks = solvers.flatMap((entry) => entry.tasks.map((own) => [entry, own]));
  tasks.sort(([, a], [, b]) => a.rank - b.rank);
  const choices = tasks.map(([entry, own], index) => {
    const radio = element("input", { type: "radio", name: "task", checked: index === 0 });
    radio.onchange = () => choose(entry, own);
    return element("label", { className: "task" }, radio, own.title);
  });
  byId("tasks").replaceChildren(...choices);
  choose(...tasks[0]);
}

function choose(entry, own) {
  const data = holdsExample ? [] : (inputs?.get("data")?.get() ?? []);
  const build = (table, make) =>
    new Map(Object.entries(table).map(([name, value]) => [name, make(name, value)]));
  [solver, task, holdsExample] = [entry, own, false];
  inputs = build(solver.inputs, fileField);
  params = build(solver.params.properties, (name, schema) =>
    parameterField(name, schema, solver.params.$defs),
  );
  read = parameterField("read", READ);
  inputs.get("data")?.set(data.map(([, file]) => file));

  const fields = new Map([...params, ...inputs]);
  const others = [...fields].filter(([name]) => !task.asks.includes(name));
  byId("hint").textContent = task.hint;
  byId("asked").replaceChildren(...task.asks.map((name) => fields.get(name).node));
  byId("optional").replaceChildren(...others.map(([, field]) => field.node), read.node);
  byId("refusal").hidden = true;
}

export function readOrder() {
  const parts = [...inputs.values()].flatMap((field) => field.get());
  if (!parts.length) throw new Error("Choose a file first, or try an example.");
  const given = [...params]
    .map(([name, field]) => [name, field.get()])
    .filter(([, value]) => value !== undefined);
  return { solver: solver.name, parts, params: Object.fromEntries(given), read: read.get() ?? {} };
}

/** Fill the form with the task's example, and return that example's title. */
export async function loadExample() {
  const example = await fetchJson(`/v1/solvers/${solver.name}/examples/${task.name}`);
  for (const [name, field] of inputs) {
    const url = example.inputs[name];
    field.set(url ? [new File([await fetchBlob(url)], `example-${name}.npy`)] : []);
  }
  for (const [name, field] of params) field.set(example.params[name]);
  read.set(undefined);
  holdsExample = true;
  return example.title;
}
