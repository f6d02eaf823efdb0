// Links three views of `designs`, which designs.py describes.
const MOST_SHOWN = 14;      // columns, until the user chooses others
const MOST_OFFERED = 1000;  // columns; the CSV has all
const MOST_LEVELS = 30;     // of text that gets an axis
const MOST_AXES = 60;       // that Plotly draws
const MOST_LISTED = 200;    // rows
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false
};

const $ = (id) => document.getElementById(id);
const {columns, dominated} = designs;
const everyRow = dominated.map((_, row) => row);
const withRole = (role) => columns.filter((column) => column.role === role);
const [objectives, origins] = [withRole("objective"), withRole("run")];
const foremost = [...objectives, ...origins, ...withRole("extra").slice(0, 4), ...columns];
const wanted = new Set([...new Set(foremost)].slice(0, MOST_OFFERED));
const offered = columns.filter((column) => wanted.has(column));
const hasAxis = (column) => !column.levels || column.levels.length <= MOST_LEVELS;
const plotted = offered.filter(hasAxis);
const shown = new Set([...wanted].slice(0, MOST_SHOWN));
const ranges = new Map();  // from a column to its [low, high] pairs
let [selection, picked, drawings, order] = [[], null, 0, {column: objectives[0], sign: 1}];

// Plotly reads tags and entities in its labels. The rest of the page sets only plain text.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
// In three dimensions it drops tags and reads no entity, so a look-alike stands for the bracket.
const inScene = (text) => text.replaceAll("<", "\u2039");
// The golden angle keeps the hues of any number of categories apart.
const colourOf = (index) => `hsl(${Math.round(210 + index * 137.5) % 360}, 60%, 45%)`;
const title = (column) => column.name + (column.maximized ? " (maximised)" : "");
const cell = ({values, levels}, row) => (levels ? levels[values[row]] : values[row]);
const short = (v) => (typeof v === "string" || Number.isInteger(v) ? v : +v.toPrecision(5));
const valuesOf = (column, rows) => rows.map((row) => column.values[row]);
const chosen = (id) => plotted[$(id).value];
const candidates = () => everyRow.filter((row) => !($("best").checked && dominated[row]));
const ticks = ({levels}, written = plain) =>
    levels ? {tickvals: levels.map((_, index) => index), ticktext: levels.map(written)} : {};

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function extent(column, rows) {
  const finite = valuesOf(column, rows).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((f) => finite.reduce((a, b) => f(a, b), finite[0]));
  return low < high ? [low, high] : [(low ?? 0) - 1, (low ?? 0) + 1];
}

function colours(rows) {
  const column = chosen("colour");
  if (column.levels) {
    const count = column.levels.length;
    const band = (_, index) => [index, index + 1].map((edge) => [edge / count, colourOf(index)]);
    const colorscale = column.levels.flatMap(band);
    return {color: valuesOf(column, rows), cmin: -0.5, cmax: count - 0.5, colorscale};
  }
  const [cmin, cmax] = extent(column, candidates());
  const colorscale = [[0, "#440154"], [0.5, "#21918c"], [1, "#d9b300"]];
  return {color: valuesOf(column, rows), cmin, cmax, colorscale};
}

function drawScatter() {
  const keys = ["x", "y", "z"].filter(chosen);
  const [solid, kept] = [keys.length === 3, new Set(selection)];
  const trace = (rows, marker, hoverinfo) => ({
    ...Object.fromEntries(keys.map((key) => [key, valuesOf(chosen(key), rows)])),
    ...{type: solid ? "scatter3d" : "scattergl", mode: "markers", customdata: rows},
    ...{marker, hoverinfo, showlegend: false, unselected: {marker: {opacity: 1}}},
  });
  const size = (solid ? 3 : 7) * (selection.length > 2000 ? 0.6 : 1);
  const {levels} = chosen("colour");
  const traces = [
    trace(candidates().filter((row) => !kept.has(row)), {size, color: "#ddd"}, "skip"),
    trace(
        selection, {size, ...colours(selection), ...(levels ? {} : {colorbar: {thickness: 12}})},
        keys.join("+")),
    trace(picked === null ? [] : [picked], {size: solid ? 7 : 14, color: "#e8590c"}, "skip"),
  ];
  // One trace holds all the points, so each category's entry in the legend has an empty one.
  const nowhere = Object.fromEntries(keys.map((key) => [key, [null]]));
  levels?.forEach((level, index) => traces.push({
    ...trace([], {size: 9, color: colourOf(index)}, "skip"),
    ...{...nowhere, name: plain(level), showlegend: true},
  }));
  const written = solid ? inScene : plain;
  const axis = (column) => ({
    ...{title: {text: written(title(column)), standoff: 12}, automargin: true},
    ...ticks(column, written),
  });
  const axes = Object.fromEntries(keys.map((key) => [`${key}axis`, axis(chosen(key))]));
  const layout = {
    ...(solid ? {scene: {...axes, aspectmode: "cube"}} : {...axes, dragmode: "select"}),
    ...{margin: {t: 24, r: 0, b: 0, l: 0}, showlegend: Boolean(levels)},
    legend: {itemclick: false, itemdoubleclick: false},
    selectionrevision: ++drawings,  // drops a dragged box, which is in `ranges` by now
    uirevision: keys.map((key) => $(key).value).join(),  // keeps the zoom and the camera
  };
  return Plotly.react("scatter", traces, layout, {...CONFIG, modeBarButtonsToRemove: ["lasso2d"]});
}

function onAxes() {
  const spare = Math.max(MOST_AXES - ranges.size, 0);
  const others =
      plotted.filter((column) => shown.has(column) && !ranges.has(column)).slice(0, spare);
  const drawn = plotted.filter((column) => ranges.has(column) || others.includes(column));
  return drawn.slice(0, MOST_AXES);
}

function drawAxes() {
  const rows = candidates();
  const dimensions = onAxes().map(
      (column) => ({
        ...{label: plain(title(column)), values: valuesOf(column, rows)},
        ...ticks(column, String),  // these alone are drawn as they are
        ...{range: extent(column, rows), constraintrange: ranges.get(column), tickformat: ".4~g"},
      }));
  const unselected = {line: {color: "#ccc", opacity: rows.length > 2000 ? 0.02 : 0.2}};
  const trace = {type: "parcoords", dimensions, line: colours(rows), unselected};
  $("axes").style.minWidth = `${80 * dimensions.length}px`;
  return Plotly.react("axes", [trace], {margin: {t: 50, r: 60, b: 25, l: 70}}, CONFIG);
}

function drawTable() {
  const table = $("rows").firstElementChild;
  const listed = offered.filter((column) => shown.has(column));
  table.replaceChildren();
  const head = table.insertRow();
  for (const column of listed) {
    const sorts = column === order.column;
    const textContent = column.name + (sorts ? (order.sign > 0 ? " ▲" : " ▼") : "");
    add(head, "th", {textContent}).onclick = () => {
      order = {column, sign: sorts ? -order.sign : 1};
      filter();
    };
  }
  for (const row of selection.slice(0, MOST_LISTED)) {
    const line = add(table, "tr", {className: row === picked ? "picked" : ""});
    line.onclick = () => pick(row);
    for (const column of listed) add(line, "td", {textContent: short(cell(column, row))});
  }
  const first = selection.length > MOST_LISTED ? `These are the first ${MOST_LISTED}. ` : "";
  $("listed").textContent = `${first}Click a heading to sort.`;
}

function pick(row) {
  if (row === picked) return;  // a redrawn 3-D plot repeats its click
  picked = row;
  const table = $("design").firstElementChild;
  table.replaceChildren();
  for (const column of offered) {
    const line = table.insertRow();
    add(line, "th", {textContent: column.name});
    add(line, "td", {textContent: cell(column, row)});
  }
  drawTable();
  setTimeout(drawScatter);  // not within Plotly's own event
}

function filter() {
  const meets = (row) => ([column, pairs]) =>
      pairs.some(([low, high]) => low <= column.values[row] && column.values[row] <= high);
  const [all, {values}] = [candidates(), order.column];
  selection = all.filter((row) => [...ranges].every(meets(row)));
  selection.sort(
      (a, b) => Number.isNaN(values[a]) - Number.isNaN(values[b]) ||
          order.sign * (values[a] - values[b]));
  const [some, total] = [selection, all].map((rows) => rows.length.toLocaleString("en"));
  $("count").textContent = `${some} of ${total} designs`;
  drawTable();
  return drawScatter();
}

const drawAll = () => Promise.all([filter(), drawAxes()]);

function csvCell(value) {
  if (typeof value === "number") return String(value).replace("Infinity", "inf");
  // A spreadsheet would run such text as a formula.
  return `"${value.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'").replaceAll("\"", "\"\"")}"`;
}

function save() {
  const lines = [columns.map((column) => column.name)];
  for (const row of selection) lines.push(columns.map((column) => cell(column, row)));
  const text = lines.map((line) => `${line.map(csvCell).join(",")}\r\n`).join("");
  const file = new Blob(["\ufeff", text], {type: "text/csv"});  // the mark tells Excel of UTF-8
  const link = {href: URL.createObjectURL(file), download: "designs.csv"};
  Object.assign(document.createElement("a"), link).click();
}

function setUpControls() {
  const setting = origins.find((column) => column.levels?.length > 1 && hasAxis(column));
  const [x, y = plotted[1]] = objectives;
  const first = {x, y, z: objectives.length === 3 ? objectives[2] : null};
  for (const [id, column] of Object.entries({...first, colour: setting ?? objectives.at(-1)})) {
    if (id === "z") $(id).add(new Option("none", -1));
    plotted.forEach((option, index) => $(id).add(new Option(option.name, index)));
    $(id).value = plotted.indexOf(column);
    $(id).onchange = drawAll;
  }
  for (const column of offered) {
    const label = add($("shown"), "label");
    add(label, "input", {type: "checkbox", checked: shown.has(column)}).onchange = () => {
      if (shown.delete(column))
        ranges.delete(column);
      else
        shown.add(column);
      drawAll();
    };
    label.append(column.name);
    $("shown").append(" ");
  }
  $("warning").textContent = designs.warning;
  $("several").hidden = !dominated.includes(1);
  $("best").onchange = drawAll;
  $("save").onclick = save;
  $("reset").onclick = () => {
    ranges.clear();
    drawAll();
  };
}

function linkViews() {
  $("scatter").on("plotly_click", ({points}) => pick(points[0].customdata));
  $("scatter").on("plotly_selected", (box) => {
    if (!box?.range) return;
    for (const key of ["x", "y"]) ranges.set(chosen(key), [box.range[key].sort((a, b) => a - b)]);
    setTimeout(drawAll);
  });
  $("axes").on("plotly_restyle", () => {
    const {dimensions} = $("axes").data[0];
    for (const {label, constraintrange: range} of dimensions) {
      // By name, since the user may have moved the axes.
      const column = plotted.find((column) => label === plain(title(column)));
      if (range?.length)
        ranges.set(column, Array.isArray(range[0]) ? range : [range]);
      else
        ranges.delete(column);
    }
    filter();
  });
  document.body.dataset.ready = "";
}

setUpControls();
drawAll().then(linkViews);
