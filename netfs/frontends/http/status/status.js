// Shows /api/v1/status and /api/v1/folders. Whatever the server says goes into text
// nodes, never into markup.

// In seconds: the pause between refreshes, the silence after which the page says so,
// and the one after which it asks again. A proxy may wait 5 s for a backend.
const PAUSE = 2, PATIENCE = 8, GIVE_UP = 30;
// The seconds that a chart spans at least and at most.
const SHORTEST = 60, LONGEST = 600;
// Not document.baseURI: fetch refuses that if it has a login in it.
const BASE = location.origin + location.pathname;
const SHAPES = {
  good: "M7.5 12.5l3 3 6-7",
  warn: "M12 7v6M12 16.8v.2",
  bad: "M8.5 8.5l7 7M15.5 8.5l-7 7",
  folder: "M2.5 5h7l2 3h10v11.5h-19z",
  file: "M5.5 3h8l5 5v13h-13zM13.5 3v5h5",
};

// ---- Elements

const $ = (id) => document.getElementById(id);
const present = (children) => children.flat(Infinity).filter(Boolean);

function fill(node, attributes, children) {
  if (typeof attributes === "string") attributes = attributes ? { class: attributes } : {};
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...present(children));
  return node;
}

const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const icon = (shape, style = "") =>
  svg("svg", { class: style, viewBox: "0 0 24 24", "aria-hidden": true }, svg("path", { d: SHAPES[shape] }));
const pill = (tone, text) => html("span", `pill ${tone}`, text);
const field = (name, ...value) => html("div", "", html("dt", "", name), html("dd", "", value));

// Replaces only what has changed, so that a selection survives a refresh.
function show(id, ...children) {
  const parent = $(id);
  const nodes = present(children).map((each) => (each instanceof Node ? each : new Text(each)));
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

// Somebody else's text. Characters that would hide or reorder it are spelt out.
function foreign(text) {
  const spelt = (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return html("bdi", "", String(text).replace(/[\p{Cc}\p{Bidi_Control}]/gu, spelt));
}

// Our own text, with commands in backquotes.
const advice = (text) => text.split("`").map((part, i) => (i % 2 ? html("code", "", part) : part));

function bar(share, tone, label, role = "progressbar") {
  const percent = Math.round(100 * Math.min(Math.max(share, 0), 1));
  const filled = html("div", "");
  filled.style.width = `${percent}%`;
  return html("div", { class: `bar ${tone}`, role, "aria-label": label, "aria-valuenow": percent }, filled);
}

// ---- Numbers

const count = (n) => (n == null ? "–" : n.toLocaleString("en"));
const short = (n) => (n >= 100 ? count(Math.round(n)) : String(Number(n.toPrecision(n < 1 ? 2 : 3))));
const plural = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;
const latency = (s) => (s < 1 ? `${short(s * 1000)} ms` : `${short(s)} s`);

function size(bytes) {
  if (bytes == null) return "–";
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${short(power ? bytes / 1024 ** power : Math.round(bytes))} ${units[power]}`;
}

function duration(seconds) {
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${Math.floor(seconds / length)} ${unit}`;
  }
  return `${Math.max(Math.round(seconds), 0)} s`;
}

// ---- Health

function showVerdict(tone, title, ...detail) {
  $("verdict").className = tone;
  show("verdict", icon(tone, "sign"), html("div", "", html("h1", "", title), html("p", "", detail)));
  document.title = `${title} · netfs ${location.host}`;
  const colour = { good: "#1a9850", warn: "#e69500", bad: "#d73027" }[tone];
  const image = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24"><circle cx="12" cy="12" r="12" fill="${colour}"/><path d="${SHAPES[tone]}" fill="none" stroke="#fff" stroke-width="3" stroke-linecap="round"/></svg>`;
  const href = `data:image/svg+xml,${encodeURIComponent(image)}`;
  if ($("icon").href !== href) $("icon").href = href;
}

function showHealth(status) {
  const problems = plural(status.problems.length, "problem");
  if (!status.serving) {
    showVerdict("bad", "Not serving", "Reads and writes fail.");
  } else if (!status.ready) {
    showVerdict("bad", "Not ready", "Some requests fail until this is put right.");
  } else if (status.stopping) {
    showVerdict("warn", "Stopping", "Open transactions may finish. New connections are refused.");
  } else if (status.problems.length) {
    showVerdict("warn", `Serving, with ${problems}`, "The service takes reads and writes.");
  } else {
    showVerdict("good", "All is well", "Reads and writes work, and no problem is known.");
  }
  const byCure = new Map();
  status.cures.forEach((cure, i) => byCure.set(cure, [...(byCure.get(cure) ?? []), status.problems[i]]));
  show("problems", [...byCure].map(([cure, found]) =>
    html("li", "",
      html("div", "", html("span", "label", "Problem"), found.map((each) => html("p", "what", foreign(each)))),
      html("p", "cure", html("span", "label", "What to do"), advice(cure)))));
}

function showFacts(status) {
  const kind = { proxy: "Proxy", cluster: "Cluster proxy" }[status.kind] ?? "Server";
  const role = status.replica ? "Backend" : kind;
  show("identity", `${role} at ${location.host} · version ${status.version}`);
  const backends = (status.backends ?? []).filter((each) => each.state !== "duplicate");
  const up = backends.filter((each) => each.state === "up").length;
  const of = (text) => [" ", html("small", "", `of ${text}`)];
  show("facts",
    field("Files", count(status.files)),
    status.bytes != null && field("Stored", size(status.bytes)),
    status.total_bytes > 0 && field("Free", size(status.free_bytes), of(size(status.total_bytes))),
    status.backends && field("Backends up", count(up), of(backends.length)),
    status.quorum && field("Quorum", count(status.quorum)),
    status.copies && field("Copies", count(status.copies)),
    status.locks != null && field("Locks", count(status.locks)),
    field("Connections", count(status.connections), of(count(status.max_connections))),
    field("Up for", duration(status.uptime)));
}

// ---- Backends

function stateOf(backend) {
  if (backend.state === "down") return ["bad", "Down"];
  if (backend.state === "duplicate") return ["plain", "Duplicate"];
  if (backend.impaired) return ["bad", "Impaired"];
  if (backend.membership === "draining") return ["warn", "Draining"];
  if (backend.votes === false) return ["warn", "No vote"];
  return backend.catching_up ? ["warn", "Catching up"] : ["good", "Up"];
}

function backendTile(backend, status) {
  const [tone, state] = stateOf(backend);
  const { free_bytes: free, total_bytes: total } = backend;
  const used = 1 - free / total;
  const ago = duration(status.time - backend.last_error_at);
  return html("li", `card ${tone}`,
    html("div", "split", html("h3", "", foreign(backend.address)), pill(tone, state)),
    html("div", "",
      total > 0 ? bar(used, used > 0.9 ? "warn" : "first", "Disk in use", "meter") : html("div", "bar"),
      html("p", "dim", total > 0 ? `${Math.round(100 * used)}% full · ${size(free)} free` : "Free space unknown")),
    html("dl", "",
      field("Files", count(backend.files)),
      field("Damaged", count(backend.damaged)),
      status.kind === "proxy"
        ? field("Changes behind", count(backend.behind))
        : field("Unknown files", count(backend.unknown))),
    // While it is down, the error is among the problems.
    backend.state === "up" && backend.last_error &&
      html("p", "dim", `Last error, ${ago} ago: `, foreign(backend.last_error)));
}

function showBackends(status) {
  const tiles = (status.backends ?? []).map((each) => backendTile(each, status));
  for (const address of status.drained ?? []) {
    tiles.push(html("li", "card",
      html("div", "split", html("h3", "", foreign(address)), pill("plain", "Drained")),
      html("p", "dim", "It can be switched off.")));
  }
  $("backends-section").hidden = !tiles.length;
  show("backends", tiles);
}

// ---- Charts

const CHARTS = [
  ["Requests per second", short, [["requests", "all", "first"], ["errors", "failed", "bad"]]],
  ["Latency", latency, [["mean_seconds", "mean", "first"], ["p95_seconds", "95%", "second"]]],
  ["Bytes per second", size, [["received_bytes", "in", "first"], ["sent_bytes", "out", "second"]]],
];
let samples = [];

// The stretches of a series that have values, each as points in a 100 by 100 box.
function stretches(key, end, span, peak) {
  const found = [[]];
  for (const sample of samples) {
    if (sample[key] == null) found.push([]);
    else found.at(-1).push([100 - (100 * (end - sample.time)) / span, 100 - (100 * sample[key]) / (peak || 1)]);
  }
  return found.filter((points) => points.length);
}

function chart([title, format, series], end, span) {
  const peak = Math.max(0, ...series.flatMap(([key]) => samples.map((each) => each[key] ?? 0)));
  const through = (points) => points.map(([x, y]) => `${x.toFixed(2)} ${y.toFixed(1)}`).join("L");
  const paths = series.map(([key, , tone], index) => {
    if (index && !samples.some((each) => each[key])) return null;
    const parts = stretches(key, end, span, peak);
    const line = parts.map((points) => `M${through(points)}`).join("");
    const area = parts.map((points) => `M${through(points)}V100H${points[0][0].toFixed(2)}z`).join("");
    const dots = parts.filter((points) => points.length === 1).map((points) => `M${through(points)}h0`).join("");
    return [
      dots && svg("path", { class: `line dots ${tone}`, d: dots }),
      !index && svg("path", { class: `area ${tone}`, d: area }),
      svg("path", { class: `line ${tone} ${index ? "dotted" : ""}`, d: line }),
    ];
  });
  const legend = series.map(([key, name, tone]) => {
    const value = samples.at(-1)?.[key];
    return html("span", tone, html("b", "", value == null ? "n/a" : format(value)), " ", html("small", "", name));
  });
  const label = `${title} over the last ${duration(span)}, at most ${format(peak)}`;
  return html("figure", "card",
    html("figcaption", "", html("h3", "", title), html("p", "legend", legend)),
    html("p", "scale", peak ? `peak ${format(peak)}` : "none yet"),
    svg("svg", { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label }, paths));
}

function showCharts(status) {
  const known = samples.at(-1)?.time ?? 0;
  samples.push(...status.history.filter((each) => each.time > known));
  const end = samples.at(-1)?.time ?? status.time;
  samples = samples.filter((each) => each.time >= end - LONGEST);
  const span = Math.max(end - (samples[0]?.time ?? end), SHORTEST);
  show("window", `last ${Math.round(span / 60)} min`);
  show("charts", CHARTS.map((each) => chart(each, end, span)));
}

// ---- Upkeep and transactions

const row = (title, badge, ...rest) =>
  html("li", "", html("div", "split", html("h3", "", title), badge), rest);
const note = (...text) => html("p", "dim", text);

// The most work that each repair has had left while this page was open.
let backlogs = new Map();

function repairRows(status) {
  const rows = [], before = backlogs;
  backlogs = new Map();
  function progress(key, title, left, unit) {
    backlogs.set(key, Math.max(before.get(key) ?? 0, left ?? 0));
    rows.push(row(title, pill("warn", left ? `${plural(left, unit)} to go` : "Comparing"),
      left > 0 && bar(1 - left / backlogs.get(key), "first", "Progress")));
  }
  for (const backend of status.backends ?? []) {
    const { address, behind } = backend;
    if (backend.membership === "draining") {
      progress(address, ["Draining ", foreign(address)], behind, "file");
    } else if (backend.state === "down") {
      rows.push(row(["Repair of ", foreign(address)], pill("warn", "Waiting"),
        note(behind ? `It gets ${plural(behind, "change")} once it is back.` : "It starts once the backend is back.")));
    } else if (backend.state === "up" && (backend.catching_up || backend.votes === false)) {
      progress(address, ["Repair of ", foreign(address)], behind, "change");
    }
  }
  if (status.kind === "cluster" && status.damaged) {
    rows.push(row("Files with no sound copy", pill("bad", count(status.damaged))));
  }
  if (status.short) progress("", "Restoring copies", status.short, "file");
  if (status.backends && status.serving && !rows.length) rows.push(row("Repair", pill("good", "Nothing to do")));
  if (status.kind === "cluster") {
    const state = !status.keeper ? ["warn", "None"] : status.checking ? ["warn", "Checking"] : ["good", "Elected"];
    rows.push(row("Keeper", pill(...state), status.keeper && note(foreign(status.keeper))));
  }
  return rows;
}

function scrubRow({ scrub, files, time }) {
  if (!scrub) return row("Scrub", pill("plain", "Not run"), note("None through this server since its start. ", advice("`netfs scrub` verifies every file.")));
  const silence = time - scrub.time;
  let state = silence > 120 ? ["warn", "No progress"] : ["plain", "Running"];
  if (scrub.finished) state = scrub.damaged ? ["bad", "Found damage"] : scrub.partial ? ["warn", "Incomplete"] : ["good", "Clean"];
  return row(["Scrub", scrub.prefix !== "" && [" of ", foreign(scrub.prefix ?? "a folder")]], pill(...state),
    !scrub.finished && scrub.prefix === "" && files > 0 && bar(scrub.files / files, "first", "Progress"),
    note(`${plural(scrub.files, "file")} (${size(scrub.bytes)}) checked, ${count(scrub.damaged)} damaged`,
      scrub.mended > 0 && `, ${plural(scrub.mended, "copy", "copies")} mended`,
      scrub.partial && ", a backend left out",
      `. ${scrub.finished ? "Ended" : "Last step"} ${duration(silence)} ago.`));
}

function conflictsRow(status) {
  const places = [status, ...(status.backends ?? [])].filter((each) => each.conflicts);
  if (!places.length) return row("Conflicts", status.serving ? pill("good", "None") : pill("plain", "Unknown"));
  const total = places.reduce((sum, each) => sum + each.conflicts, 0);
  return row("Conflicts", pill("warn", `${plural(total, "file")} set aside`),
    places.map((each) => each.address && note(`${count(each.conflicts)} on `, foreign(each.address))),
    note(advice("What gave way to another version is in `.netfs/conflicts` in the served folder. Keep what you need, and delete the rest.")));
}

function showUpkeep(status) {
  show("upkeep",
    repairRows(status),
    status.scanning && row("Scan", pill("plain", "Running"), note("Listings may lack files that were put there by hand.")),
    scrubRow(status),
    conflictsRow(status));
}

function showTransactions({ transactions: { count: total, open } }) {
  const rows = open.map(({ subject, address, front, idle, locks, names }) =>
    row(foreign(subject ?? address), pill(idle >= 30 ? "warn" : "plain", plural(locks, "lock")),
      note(subject && `${address} · `, front, idle > 0 && ` · silent for ${duration(idle)}`),
      html("ul", "names", names.map((name) => html("li", "", foreign(name)))),
      locks > names.length && note(names.length ? `and ${count(locks - names.length)} more` : "The names are outside your rights.")));
  show("transactions", rows,
    total > open.length && html("li", "dim", `and ${plural(total - open.length, "more transaction")}`),
    !total && html("li", "dim", "No client of this server has uncommitted writes."));
}

// ---- Asking

async function ask(route, query) {
  const url = new URL(`${route}?${new URLSearchParams(query)}`, BASE);
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(GIVE_UP * 1000) });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.message ?? `HTTP status ${response.status}`), { status: response.status });
}

let answeredAt = null;

function showStale(title, ...detail) {
  document.body.classList.add("stale");
  showVerdict("bad", title, detail, answeredAt && ` What you see below is from ${answeredAt}.`);
}

const showSilence = () =>
  showStale("The server is not answering", "Check that it runs, and the network. This page keeps trying.");

async function refresh() {
  const impatience = setTimeout(showSilence, PATIENCE * 1000);
  let status;
  try {
    status = await ask("api/v1/status", { since: samples.at(-1)?.time ?? 0 });
  } catch (error) {
    if (error.status === 401 || error.status === 403) {
      // Asking again would bring up the browser's login box every two seconds.
      return showStale("Signed out", foreign(error.message), ". ", html("a", { href: "status" }, "Sign in again"), ".");
    }
    if (error.status) showStale("The server gives no status", foreign(error.message), ".");
    else showSilence();
  } finally {
    clearTimeout(impatience);
  }
  setTimeout(refreshWhenSeen, PAUSE * 1000);
  if (!status) return;
  if (document.body.classList.contains("stale")) browse();
  document.body.classList.remove("stale");
  answeredAt = new Date().toLocaleTimeString();
  show("updated", `Updated ${answeredAt}`);
  for (const part of [showHealth, showFacts, showBackends, showCharts, showUpkeep, showTransactions]) part(status);
}

// A hidden tab still keeps its title and icon current, but asks seldom.
let wake = null;

function refreshWhenSeen() {
  if (!document.hidden) return refresh();
  const timer = setTimeout(() => wake(), GIVE_UP * 1000);
  wake = () => {
    wake = null;
    clearTimeout(timer);
    refresh();
  };
}

// ---- Files. The fragment holds the place, so that Back and bookmarks work.

const place = (prefix, after) => `#${new URLSearchParams(after ? { prefix, after } : { prefix })}`;
const leaf = (name) => name.slice(name.lastIndexOf("/") + 1);
let browsing = 0;

function showPath(prefix) {
  const parts = prefix.split("/").filter(Boolean);
  show("path", ["All files", ...parts].map((part, depth) => [
    depth > 0 && html("span", { class: "slash", "aria-hidden": true }, "/"),
    depth === parts.length
      ? html("span", { "aria-current": "location" }, foreign(part))
      : html("a", { href: place(parts.slice(0, depth).join("/")) }, foreign(part)),
  ]));
}

function fileTable({ folders, assets }) {
  const cells = (...each) => html("tr", "", each.map((content) => html("td", "", content)));
  const download = ({ name }) => ({
    href: `api/v1/assets/${name.split("/").map(encodeURIComponent).join("/")}`,
    download: leaf(name),
  });
  return html("table", "",
    html("thead", "", html("tr", "", ["Name", "Size", "Changed"].map((head) => html("th", { scope: "col" }, head)))),
    html("tbody", "",
      folders.map((name) => cells(html("a", { class: "folder", href: place(name) }, icon("folder"), foreign(leaf(name))), "folder", "")),
      assets.map((file) => cells(
        html("a", download(file), icon("file"), foreign(leaf(file.name))),
        file.exists ? size(file.size) : pill("bad", "Damaged"),
        new Date(file.date).toLocaleString([], { dateStyle: "medium", timeStyle: "short" })))));
}

async function browse() {
  const wanted = new URLSearchParams(location.hash.slice(1)), turn = ++browsing;
  const prefix = wanted.get("prefix") ?? "", after = wanted.get("after") ?? "";
  $("files").setAttribute("aria-busy", true);
  let content, next;
  try {
    const level = await ask("api/v1/folders", { prefix, after });
    next = level.next;
    content = level.folders.length + level.assets.length ? fileTable(level) : note("There are no files here, or none that you may read.");
  } catch (error) {
    content = note("Cannot list the files: ", foreign(error.status ? error.message : "no answer"), ".");
  }
  if (turn !== browsing) return;
  showPath(prefix);
  show("files", content);
  show("paging",
    after && html("a", { href: place(prefix) }, "First page"),
    next && html("a", { href: place(prefix, next) }, "Next page"));
  $("files").setAttribute("aria-busy", false);
}

addEventListener("hashchange", async () => {
  await browse();
  // The link that had the focus is gone.
  $("browser").focus({ preventScroll: true });
  if ($("browser").getBoundingClientRect().top < 0) $("browser").scrollIntoView();
});
document.addEventListener("visibilitychange", () => wake?.());
$("reload").addEventListener("click", browse);
refresh();
browse();
