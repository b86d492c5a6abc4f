// Grafana's types, as they apply to JSON: an enum is its value, and what has a default is optional.
import type * as grafana from "@grafana/schema";
import type * as stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as series from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

type AsJson<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: AsJson<T[K]> } : T;

export type Dashboard = AsJson<grafana.Dashboard>;
export interface Options {
  stat: AsJson<Partial<stat.Options>>;
  timeseries: AsJson<series.Options>;
}
export type Custom = AsJson<series.FieldConfig>;
