"""The report's style sheet. It is a module so that every way of installing carries it."""

STYLE = """
:root { color-scheme: light dark; --page: #f3f5f8; --card: white; --ink: #1b2430; --faint: #5b6673;
  --rule: #dfe4ea; --blue: #1f63ad; --good: #1a7340; --unfinished: #96600a; --bad: #b3261e; }
@media screen and (prefers-color-scheme: dark) {
  :root { --page: #14181e; --card: #1e242c; --ink: #e4e8ed; --faint: #9faab7; --rule: #353e49;
    --blue: #6aa7e8; --good: #62c98c; --unfinished: #e5b04f; --bad: #f58b82; }
}
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1040px; margin: 0 auto; padding: 28px 16px 40px; }
h1, p, th, dt, figcaption { overflow-wrap: anywhere; }
h1 { margin: 0 0 16px; font-size: 26px; line-height: 1.25; }
h2 { margin: 0 0 12px; font-size: 18px; }
h3 { margin: 0 0 4px; font-size: 15px; }
p { margin: 0; }
a { color: var(--blue); }
section > h3:not(:nth-child(2)), .columns + table, table + table, .columns + .columns,
p + figure { margin-top: 16px; }
section { margin-bottom: 16px; padding: 20px; background: var(--card);
  border: 1px solid var(--rule); border-radius: 8px; break-inside: avoid; }
.note, dt, figcaption, thead th { color: var(--faint); font-size: 13px; font-weight: normal; }
.note { margin: 8px 0; }

.verdict { --tone: var(--bad); border-left: 6px solid var(--tone); }
.verdict.good { --tone: var(--good); }
.verdict.unfinished { --tone: var(--unfinished); }
.verdict.unknown { --tone: var(--faint); }
.verdict.unknown h2 { font-size: 18px; }
.verdict table { margin-top: 12px; }
.verdict h2 { margin-bottom: 4px; color: var(--tone); font-size: 22px; }
dl { display: flex; flex-wrap: wrap; gap: 12px 36px; margin: 16px 0 0; }
dd { margin: 0; font-size: 19px; font-weight: 600; overflow-wrap: anywhere; }

.columns { display: grid; gap: 16px 32px; align-items: start;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, var(--least, 380px)), 1fr)); }
.columns.facts { --least: 260px; }
.facts > div { max-width: 480px; }
.columns > img { width: 100%; max-width: 560px; margin: 0 auto; }
img { border-radius: 4px; }
figure { margin: 0; text-align: center; }
figure img { max-width: 100%; max-height: 520px; }
.note + .columns { margin-top: 20px; }

.viewer canvas { display: block; width: 100%; height: min(520px, 90vw); border-radius: 4px;
  background: white; cursor: grab; touch-action: none; }
.viewer .live { display: none; }
@media screen {
  .viewer.running .live { display: block; }
  .viewer.running .still { display: none; }
}

ol { display: grid; grid-template-columns: repeat(auto-fill, 11em); margin: 0; padding: 0; }
li { list-style-position: inside; font-variant-numeric: tabular-nums; }
li::marker { content: "[" counter(list-item) "] "; color: var(--faint); }

table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 0 5px 16px; border-bottom: 1px solid var(--rule); text-align: right; }
tr > :first-child { padding-left: 0; text-align: left; font-weight: normal; }
td, thead th { white-space: nowrap; }
.facts td, .wrapped td { white-space: normal; overflow-wrap: anywhere; }
.facts th { overflow-wrap: break-word; max-width: 14em; }
tr.broken > * { color: var(--bad); font-weight: 600; }
tr.active > :nth-child(-n + 2) { font-weight: 600; }
td.bar { width: 50%; }
td.bar div { height: 12px; border-radius: 2px; background: var(--blue); }

@media (max-width: 760px) {
  .rows thead { display: none; }
  .rows tr { display: grid; grid-template-columns: 1fr 1fr; padding: 6px 0;
    border-bottom: 1px solid var(--rule); }
  .rows tr > * { padding: 2px 8px 2px 0; border: 0; text-align: left; white-space: normal; }
  .rows th { grid-column: 1 / -1; }
  .rows td::before { content: attr(data-label); display: block; color: var(--faint);
    font-size: 13px; font-weight: normal; }
}
@media (max-width: 520px) { section { padding: 14px; } td.bar { width: 25%; } }
@media print { body { background: white; } * { print-color-adjust: exact; } }
"""
