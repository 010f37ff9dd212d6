// Asks for the last seconds a few times a second, and draws them. Text is only ever set as text.
"use strict";

const BLUE = "#1f63b5", ORANGE = "#d9730d", RED = "#c62828", ROW = 2.4, POLL_MS = 200;
const byId = (id) => document.getElementById(id);
const count = (number) => Math.round(number).toLocaleString("en");
const percent = (share) => `${Number((100 * share).toPrecision(2))} %`;
let paused = false, resumes = 0;

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function tiles({ link, rate, load, totals, conditions, shows }) {
  const rows = [
    ["Spikes a second", count(rate), `${count(link.spikes)} in all`],
    ["Spikes lost", count(link.lost_spikes), `link load ${percent(load)}`],
  ];
  if (shows === "events") rows.push(["Events", count(totals.events), `${count(totals.flagged)} flagged`]);
  if (shows === "events" && "hum" in conditions) {
    const { offset, time_scale, hum, hum_frequency } = conditions;
    rows.push(["Offset drift", percent(offset), `time constants ${percent(time_scale)}`]);
    rows.push(["Hum", percent(hum), hum ? `at ${hum_frequency.toFixed(2)} Hz` : "none found"]);
  }
  return rows.map(([name, figure, note]) => {
    const tile = Object.assign(document.createElement("div"), { className: "tile" });
    tile.append(element("span", name), element("b", figure), element("span", note));
    return tile;
  });
}

function spikeTrace({ time, channel, polarity }) {
  return {
    name: "spikes", mode: "lines", hoverinfo: "skip", line: { color: BLUE, width: 1 }, showlegend: false,
    x: time.flatMap((at) => [at, at, null]),
    y: channel.flatMap((row, index) => [-ROW * row, polarity[index] - ROW * row, null]),
  };
}

function eventTraces({ time, value, half, status }) {
  return [["ok", BLUE, "circle"], ["flagged", ORANGE, "diamond"]].map(([name, color, symbol]) => {
    const own = (column) => column.filter((_, index) => (status[index] === "ok") === (name === "ok"));
    const bars = own(half.map((each, index) => Math.min(each ?? Infinity, Math.abs(value[index]))));
    return {
      name, yaxis: "y2", mode: "markers", marker: { color, symbol, size: 6 },
      x: own(time), y: own(value), text: own(status), error_y: { array: bars, color, thickness: 1, width: 0 },
    };
  });
}

function waveformTraces({ time, value, half }) {
  const peak = Math.max(0, ...value.map(Math.abs));
  const edge = (sign) => value.map((each, index) => each + sign * Math.min(half[index] ?? peak, peak));
  const band = { x: time, yaxis: "y2", mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
  return [
    { ...band, y: edge(-1), showlegend: false },
    { ...band, y: edge(1), name: "95 % interval", fill: "tonexty", fillcolor: `${ORANGE}55` },
    { x: time, y: value, yaxis: "y2", name: "waveform", mode: "lines", line: { color: BLUE, width: 1 } },
  ];
}

function draw(recent) {
  const decoded = { spikes: () => [], events: eventTraces, waveform: waveformTraces }[recent.shows];
  const alone = recent.shows === "spikes", channels = [...new Set(recent.spikes.channel)];
  const layout = {
    height: 460, margin: { l: 64, r: 12, t: 28, b: 44 }, uirevision: resumes,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: { range: recent.span, title: { text: "the board's time (s)" }, zeroline: false },
    yaxis: {
      domain: [0, alone ? 1 : 0.3], fixedrange: true, title: { text: "spikes, by channel" },
      tickvals: channels.map((row) => -ROW * row), ticktext: channels.map(String),
    },
    yaxis2: { domain: [0.36, 1], visible: !alone, title: { text: "amplitude" } },
    shapes: recent.gaps.map(([x0, x1]) => (
      { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: RED, opacity: 0.2, line: { width: 0 } }
    )),
  };
  const options = { displaylogo: false, responsive: true, modeBarButtonsToRemove: ["select2d", "lasso2d"] };
  return Plotly.react("plot", [spikeTrace(recent.spikes), ...decoded(recent[recent.shows])], layout, options);
}

function setPaused(value) {
  paused = value;
  if (!paused) resumes += 1;
  byId("pause").textContent = paused ? "Resume" : "Pause";
}

async function poll() {
  const recent = await fetch("recent.json").then((reply) => reply.json()).catch(() => null);
  if (!recent) {
    byId("state").textContent = "temloop is no longer listening.";
    setTimeout(poll, 5 * POLL_MS);
    return;
  }
  byId("title").textContent = recent.title;
  const running = recent.link.frames ? (paused ? "Paused; decoding goes on." : "Live.") : "Waiting for the board.";
  byId("state").textContent = recent.ended ? "The stream has ended." : running;
  byId("tiles").replaceChildren(...tiles(recent));
  byId("findings").replaceChildren(...recent.findings.map((text) => element("li", text)));
  byId("findings").hidden = !recent.findings.length;
  if (!paused) await draw(recent);
  if (!recent.ended) setTimeout(poll, POLL_MS);
}

byId("pause").addEventListener("click", () => setPaused(!paused));
// A zoom would otherwise scroll out of sight at once.
byId("plot").addEventListener("pointerdown", () => setPaused(true));
poll();
