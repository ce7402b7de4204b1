// Ids and causes come from users, so everything goes into the page as text and never as markup.
"use strict";

const POLL_MS = 1000;
const $ = (id) => document.getElementById(id);
const whole = new Intl.NumberFormat("en").format;
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const precise = new Intl.NumberFormat("en", { minimumSignificantDigits: 3, maximumSignificantDigits: 3 }).format;
const clock = (time) => new Date(time * 1000).toLocaleTimeString("en-GB");

function span(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  const [size, name] = units.find(([size]) => seconds >= size * (size > 1 ? 2 : 1)) ?? [0.001, "ms"];
  return `${Math.round(seconds / size)} ${name}`;
}

function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

// Rows that have not changed are left alone, so that their text can be selected.
function fill(body, rows) {
  const before = [...body.rows].map((row) => [...row.cells].map((cell) => cell.textContent));
  if (JSON.stringify(before) === JSON.stringify(rows)) return;
  body.replaceChildren(...rows.map((row) => element("tr", ...row.map((it) => element("td", it)))));
}

async function get(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(5000) }).catch(() => {
    throw new Error("The server does not answer.");
  });
  $("unlock").hidden = response.status !== 401;
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

// Plots

function draw(svg, name, attributes, text = "") {
  const made = document.createElementNS(svg.namespaceURI, name);
  for (const pair of Object.entries(attributes)) made.setAttribute(...pair);
  made.textContent = text;
  svg.append(made);
}

// Round values that cover the range.
function ticks(low, high) {
  const least = (high - low || Math.abs(high) / 10 || 3) / 3;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((it) => it * power).find((it) => it >= least);
  const first = Math.floor(low / step);
  const length = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length }, (_, at) => (first + at) * step);
}

function plot(figure, points, keys, format, floor = Infinity) {
  figure.querySelectorAll("b").forEach((label, at) => {
    const value = points.at(-1)?.[keys[at]];
    label.textContent = value == null ? "–" : format(value);
  });
  const svg = figure.querySelector("svg");
  const values = points.flatMap((point) => keys.map((key) => point[key])).filter((it) => it != null);
  svg.setAttribute("aria-label", figure.querySelector("figcaption").textContent);
  svg.replaceChildren();
  if (!values.length) return;

  const [left, right, top, bottom] = [46, svg.clientWidth - 2, 10, svg.clientHeight - 20];
  const levels = ticks(Math.min(floor, ...values), Math.max(...values));
  const end = points.at(-1).time;
  const start = Math.min(points[0].time, end - 30);
  const x = (time) => left + ((right - left) * (time - start)) / (end - start);
  const y = (value) => bottom - ((bottom - top) * (value - levels[0])) / (levels.at(-1) - levels[0]);
  for (const level of levels) {
    draw(svg, "line", { x1: left, x2: right, y1: y(level), y2: y(level) });
    draw(svg, "text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, format(level));
  }
  draw(svg, "text", { x: left, y: bottom + 16 }, clock(start));
  draw(svg, "text", { x: right, y: bottom + 16, "text-anchor": "end" }, clock(end));
  for (const key of keys) {
    const corners = points.filter((it) => it[key] != null).map((it) => `${x(it.time)},${y(it[key])}`);
    draw(svg, "path", { d: `M${corners.join("L")}` });
  }
}

// Status

function showState(text, good) {
  $("state").textContent = text;
  $("state").classList.toggle("good", good);
}

function showStatus(status, points) {
  const live = status.daemon;
  const rejected = live && Object.values(live.activity.rejected).reduce((sum, it) => sum + it);
  const totals = { Events: status.events, Ratings: status.ratings, Users: status.users, Items: status.items };
  if (live) Object.assign(totals, { Replays: status.epochs, Rejected: rejected });
  const state = !live ? "Serving a snapshot" : status.converged ? "Converged" : "Learning";
  showState(live?.hindrance ?? state, !live?.hindrance);
  $("about").textContent = [
    `${status.model} model, ${status.factors} ${status.precision} factors`,
    ...(live ? [live.engine_description] : []),
    ...(live?.ray ? [`${live.ray.workers} of ${live.ray.wanted_workers} Ray workers`] : []),
    `version ${status.version}`,
  ].join(" · ");
  $("totals").replaceChildren(
    ...Object.entries(totals).map(([name, it]) => element("div", element("dt", name), element("dd", whole(it)))),
  );
  for (const part of document.querySelectorAll(".learning")) part.hidden = !live;
  showLatest(status, points.at(-1)?.time ?? Date.now() / 1000);
  if (!live) return;

  const rejections = live.rejections.map((it) => [clock(it.time), `${it.cause} (${it.where})`]);
  fill($("rejections"), rejections.length ? rejections : [["None"]]);
  plot($("updates"), points, ["updates_per_second"], short, 0);
  plot($("events"), points, ["events_per_second"], short, 0);
  plot($("lag"), points, ["lag"], short, 0);
  plot($("error"), points, ["online_rmse", "baseline_rmse"], precise);
}

function showLatest(status, now) {
  const activity = status.daemon?.activity;
  const when = (time, done) => {
    if (!time) return "none yet";
    const age = now - time < 1 ? "just now" : `${span(now - time)} ago`;
    return done ? `${age}, in ${span(done.seconds)}` : age;
  };
  const snapshot = when(status.snapshot_created, activity?.last_snapshot);
  const learned = activity && [
    ["Replay", when(activity.last_replay?.time, activity.last_replay)],
    ["Checkpoint", when(status.checkpointed, activity.last_checkpoint)],
  ];
  fill($("latest"), [...(learned ?? []), ["Snapshot", status.snapshot ? `${snapshot}: ${status.snapshot}` : snapshot]]);
}

async function refresh() {
  try {
    const [status, trend] = await Promise.all([get("v1/status"), get("v1/trend")]);
    $("content").hidden = false;
    $("content").classList.remove("stale");
    showStatus(status, trend.points);
  } catch (error) {
    $("content").classList.add("stale");
    showState(error.message, false);
  }
  setTimeout(refresh, POLL_MS);
}

// Forms

$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.replace(/[^!-~]/g, ""));
  $("token").value = "";
});

$("ask").addEventListener("submit", async (event) => {
  event.preventDefault();
  const user = $("user").value;
  try {
    const { items, known_user } = await get(`v1/recommend?${new URLSearchParams({ user })}`);
    $("remark").textContent = known_user
      ? `Predicted ratings of the best items that ${user} has not rated:`
      : `${user} is unknown, so these are everyone's favourites:`;
    fill($("recommended"), items.map((it) => [precise(it.score), it.item]));
  } catch (error) {
    $("remark").textContent = error.message;
    fill($("recommended"), []);
  }
});

refresh();
