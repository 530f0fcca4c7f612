// The order form: a task or a method, its files and its parameters, all from the catalog.

import { fetchBlob, fetchJson } from "./api.js";
import { contentsField } from "./contents.js";
import { byId, element } from "./dom.js";
import { fileField, parameterField } from "./fields.js";

/** The catalog's entry, and which of its uses the user has picked. */
let entry, use;
let inputs, params, contents;
let holdsExample = false;
/** A drop or a press that comes before the catalog waits for the form to be built. */
let markBuilt;
const built = new Promise((resolve) => (markBuilt = resolve));

export function offer(tasks, solvers) {
  const radios = tasks.map((task, index) => {
    const radio = element("input", { type: "radio", name: "task", checked: index === 0 });
    radio.onchange = () => {
      byId("method").value = "";
      choose(task, task.tasks[0]);
    };
    return element("label", { className: "task" }, radio, task.title);
  });
  const uses = solvers.flatMap((solver) => solver.tasks.map((own) => [solver, own]));
  uses.sort(([, a], [, b]) => a.rank - b.rank);
  const options = uses.map(
    ([solver, own], index) => new Option(`${own.title} (${solver.name})`, index),
  );
  byId("tasks").replaceChildren(...radios);
  byId("method").replaceChildren(new Option("Let recon choose", ""), ...options);
  byId("method").onchange = ({ target: { value } }) => {
    if (!value) return radios[0].click();
    for (const radio of radios) radio.firstChild.checked = false;
    choose(...uses[value]);
  };
  choose(tasks[0], tasks[0].tasks[0]);
  markBuilt();
}

function choose(newEntry, newUse) {
  const data = holdsExample ? [] : (inputs?.get("data")?.files() ?? []);
  const build = (table, make) =>
    new Map(Object.entries(table).map(([name, value]) => [name, make(name, value)]));
  [entry, use, holdsExample] = [newEntry, newUse, false];
  const isCube = entry.outputs.result.kind === "components";
  contents = build(entry.inputs, (name, { kind }) =>
    contentsField(name, name === "data" && kind === "image", name === "data" && isCube),
  );
  inputs = build(entry.inputs, (name, declared) => {
    const field = fileField(name, declared, () => describe(name));
    field.node.append(contents.get(name).node);
    return field;
  });
  params = build(entry.params.properties, (name, schema) =>
    parameterField(name, schema, entry.params.$defs),
  );
  inputs.get("data")?.set(data);

  const fields = new Map([...params, ...inputs]);
  // The voxel size is asked for beside the file, with its unit.
  const others = [...fields].filter(([name]) => !use.asks.includes(name) && name !== "spacing");
  byId("hint").textContent = use.hint;
  byId("asked").replaceChildren(...use.asks.map((name) => fields.get(name).node));
  byId("optional").replaceChildren(...others.map(([, field]) => field.node));
  byId("run").textContent = entry.isTask ? entry.title : "Run";
  byId("refusal").hidden = true;
}

function describe(name, isNeeded) {
  return contents.get(name).describe(inputs.get(name).uploads()[0] ?? [], isNeeded);
}

/** After a refusal about a file's contents, ask the questions that were left out. */
export function askAboutFiles() {
  for (const [name, field] of contents) if (!field.node.hasChildNodes()) describe(name, true);
}

export async function takeFiles(files) {
  await built;
  holdsExample = false;
  (inputs.get("data") ?? inputs.values().next().value).set(files);
  byId("run").focus();
}

/** One order, or one for each file of the data. */
export async function readOrders() {
  await built;
  const others = [...inputs].flatMap(([name, field]) =>
    name === "data" ? [] : field.uploads().flat(),
  );
  const data = inputs.get("data")?.uploads() ?? [];
  if (!data.length && !others.length) throw new Error("Choose a file first, or try an example.");
  const given = [...params]
    .map(([name, field]) => [name, field.get()])
    .filter(([, value]) => value !== undefined);
  const answers = await Promise.all(
    [...contents].map(async ([name, field]) => [name, await field.get()]),
  );
  const read = Object.fromEntries(answers.filter(([, options]) => Object.keys(options).length));
  const order = {
    solver: entry.name,
    isTask: entry.isTask,
    params: Object.fromEntries(given),
    read,
  };
  return (data.length ? data : [[]]).map((parts) => ({ ...order, parts: [...parts, ...others] }));
}

/** Fill the form with the example of the task or the method, and return that example's title. */
export async function loadExample() {
  await built;
  const path = entry.isTask
    ? `tasks/${entry.name}/example`
    : `solvers/${entry.name}/examples/${use.name}`;
  const example = await fetchJson(`/v1/${path}`);
  for (const [name, field] of inputs) {
    const url = example.inputs[name] && `/v1/${path}/${name}.npy`;
    field.set(url ? [new File([await fetchBlob(url)], `example-${name}.npy`)] : []);
  }
  for (const [name, field] of params) field.set(example.params[name]);
  holdsExample = true;
  return example.title;
}
