// Names come from users, so everything reaches the page as text, never as HTML.

const pollMillis = 1000;
const patienceMillis = 5000;
const windowPolls = 5; // rates are taken over this many polls
const shownTransfers = 12;

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children);
  return e;
}

const show = (id, ...children) => document.getElementById(id).replaceChildren(...children);

// A column is its title and a function from a row to its cell. A title that starts with # is of numbers.
function table(rows, whenEmpty, columns) {
  if (rows.length === 0) return element("p", "empty", whenEmpty);
  const line = (tag, cell) => element("tr", "", ...Object.keys(columns).map(
    title => element(tag, title.startsWith("#") ? "number" : "", cell(title))));
  return element("table", "",
    line("th", title => title.replace("#", "")),
    ...rows.map(row => line("td", title => columns[title](row))));
}

const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
const count = n => Math.round(n).toLocaleString("en");
const percent = (part, whole) => whole > 0 ? (100 * part / whole).toFixed(1) + "%" : "–";
const accesses = rates => rates.local_hits + rates.remote_hits + rates.misses;

function bytes(n) {
  const unit = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return Number((n / 1024 ** unit).toFixed(1)) + " " + ["B", "KiB", "MiB", "GiB", "TiB"][unit];
}

// perSecond allows for counters that began again from zero.
function perSecond(then, now, seconds) {
  return Object.fromEntries(Object.entries(now ?? {}).map(([name, value]) => {
    const old = then?.[name] ?? 0;
    return [name, seconds > 0 ? (value < old ? value : value - old) / seconds : 0];
  }));
}

function withRates(oldest, newest) {
  const seconds = (newest.at - oldest.at) / 1000;
  return (newest.status.nodes ?? []).map(node => {
    const then = oldest.status.nodes?.find(n => n.name === node.name && n.state !== "unreachable") ?? node;
    return { ...node, rates: perSecond(then.counters, node.counters, seconds), sending: perSecond(then.sent_to, node.sent_to, seconds) };
  });
}

function totalRates(nodes) {
  const names = ["commits", "local_hits", "remote_hits", "misses", "disk_reads", "disk_writes"];
  return Object.fromEntries(names.map(name => [name, sum(nodes, n => n.rates[name])]));
}

function bar(rates) {
  const shares = { local: rates.local_hits, remote: rates.remote_hits, disk: rates.misses };
  return element("div", "bar", ...Object.entries(shares).map(([kind, rate]) => {
    const share = element("span", kind);
    share.style.flexGrow = rate / (accesses(rates) || 1);
    return share;
  }));
}

const hitColumns = {
  "#Own pool": row => percent(row.rates.local_hits, accesses(row.rates)),
  "#Other pool": row => percent(row.rates.remote_hits, accesses(row.rates)),
  "#Disk I/O/s": row => count(row.rates.disk_reads + row.rates.disk_writes),
};

function drawTotals(status, nodes) {
  const { volume } = status, all = totalRates(nodes);
  show("cluster", `${status.coherency}, lock caching ${status.lock_caching ? "on" : "off"}, volume ${volume.uuid}`);
  show("advice", ...(status.advice ?? []).map(line => element("li", "", line)));
  show("totals", ...Object.entries({
    "Nodes serving": `${nodes.filter(n => n.state === "serving").length} of ${nodes.length}`,
    "Commits/s": count(all.commits),
    "Served from memory": percent(all.local_hits + all.remote_hits, accesses(all)),
    [`Used of ${bytes(volume.pages * volume.page_size)}`]: percent(volume.used_pages, volume.pages),
    "Free slots": `${volume.free_slots} of ${volume.slots}`,
  }).map(([title, value]) => element("div", "", element("dt", "", title), element("dd", "", value))));
}

function drawNodes(status, nodes) {
  show("nodes", table(nodes, "No node has joined yet.", {
    "Node": n => n.name,
    "Clients": n => n.addr,
    "State": n => element("span", n.state, n.state),
    "Role": n => n.leader ? "leader" : n.voter ? "voter" : "member",
    "Policy": n => n.policy,
    "#Pool": n => bytes(n.pool.frames * status.volume.page_size),
    "#Used": n => percent(n.pool.used, n.pool.frames),
    "#Dirty": n => percent(n.pool.dirty, n.pool.frames),
    "#Commits/s": n => count(n.rates.commits),
    "#Aborts/s": n => count(n.rates.aborts),
    ...hitColumns,
  }));
}

function drawPolicies(nodes) {
  const policies = [...new Set(nodes.map(n => n.policy))].filter(Boolean).sort().map(name => {
    const users = nodes.filter(n => n.policy === name);
    return { name, users, rates: totalRates(users) };
  });
  show("policies", table(policies, "No node has reported.", {
    "Policy": p => p.name,
    "#Nodes": p => count(p.users.length),
    "Share of accesses": p => bar(p.rates),
    "#Accesses/s": p => count(accesses(p.rates)),
    ...hitColumns,
  }));
}

function drawContention(status, nodes) {
  const transfers = nodes.flatMap(n => Object.entries(n.sending).map(([to, rate]) => ({ from: n.name, to, rate })))
    .filter(t => t.rate > 0).sort((a, b) => b.rate - a.rate).slice(0, shownTransfers);
  show("transfers", table(transfers, "No pages are moving.", { "From": t => t.from, "To": t => t.to, "#Pages/s": t => count(t.rate) }));
  show("pages", table(status.hot_pages ?? [], "No page is contended.", { "Table": p => p.table, "#Page": p => String(p.page), "#Conflicts": p => count(p.conflicts) }));
}

const samples = [];

async function poll() {
  const silence = document.getElementById("silence");
  try {
    const response = await fetch("status.json", { cache: "no-store", signal: AbortSignal.timeout(patienceMillis) });
    if (!response.ok) throw new Error(await response.text());
    const status = await response.json();
    samples.push({ status, at: performance.now() });
    samples.splice(0, samples.length - windowPolls - 1);
    const nodes = withRates(samples[0], samples.at(-1));
    drawTotals(status, nodes);
    drawNodes(status, nodes);
    drawPolicies(nodes);
    drawContention(status, nodes);
    show("footer", `As ${status.reporter} saw it at ${new Date().toLocaleTimeString()}. Rates cover the last ${windowPolls} updates.`);
    silence.hidden = true;
  } catch (error) {
    show("silence", `This node gives no status (${error.message}). Anything below is out of date; try another node's page.`);
    silence.hidden = false;
  }
  document.querySelector("main").classList.toggle("stale", !silence.hidden);
  setTimeout(poll, pollMillis);
}

poll();
