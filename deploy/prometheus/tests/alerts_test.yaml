# promtool test rules deploy/prometheus/tests/alerts_test.yaml
rule_files: [../alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="overlane", node="a"}', values: 1 1 0x10}
      - {series: 'up{job="overlane", node="b"}', values: 1 0 1x10}
    alert_rule_test:
      - {alertname: OverlaneAgentDown, eval_time: 3m, exp_alerts: []}
      - alertname: OverlaneAgentDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: overlane, node: a, severity: critical}
            exp_annotations:
              summary: "The agent on a does not answer."
              action: "Check the machine, and the agent's log."

  - interval: 1m
    input_series:
      - {series: 'overlane_members{status="alive", node="a"}', values: 2x5 1x10}
      - {series: 'overlane_members{status="alive", node="b"}', values: 2x5 1x10}
    alert_rule_test:
      - {alertname: OverlaneMembersDisagree, eval_time: 5m, exp_alerts: []}
      - alertname: OverlaneMembersDisagree
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Running agents do not all see each other."
              action: "Run `overlane doctor` on each side, and look for a firewall or another cluster key."

  - interval: 1m
    input_series:
      - {series: 'overlane_link_loss_ratio{node="a", peer="b"}', values: 0.2x20}
      - {series: 'overlane_link_loss_ratio{node="a", peer="c"}', values: 0.02x20}
    alert_rule_test:
      - {alertname: OverlaneLinkLossy, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneLinkLossy
        eval_time: 11m
        exp_alerts:
          - exp_labels: {node: a, peer: b, severity: warning}
            exp_annotations:
              summary: "The link from a to b loses over 5%."
              action: "Lanes avoid it where they can. Take it up with the carrier."

  - interval: 1m
    input_series:
      - {series: 'overlane_rejected_total{node="a", reason="unknown_key"}', values: 0+10x20}
      - {series: 'overlane_rejected_total{node="b", reason="unknown_key"}', values: 0 9x20}
    alert_rule_test:
      - {alertname: OverlaneUnknownKey, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneUnknownKey
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: a, reason: unknown_key, severity: warning}
            exp_annotations:
              summary: "An agent with another cluster key keeps trying to join a."
              action: "The log has its address. After a rotation, put the new key in its config."

  - interval: 1m
    input_series:
      - {series: 'overlane_lanes_violating{node="a", service="voice"}', values: 0 0 3x10}
      - {series: 'overlane_lanes_violating{node="a", service="chat"}', values: 0 1 0x10}
    alert_rule_test:
      - {alertname: OverlaneLanesViolating, eval_time: 3m, exp_alerts: []}
      - alertname: OverlaneLanesViolating
        eval_time: 5m
        exp_alerts:
          - exp_labels: {service: voice, severity: critical}
            exp_annotations:
              summary: "Lanes of voice have no way that meets their SLA."
              action: "See `overlane lanes` and `overlane route`. Restore the link, or add a nearer host."

  - interval: 1m
    input_series:
      - {series: 'overlane_lanes_opened_total{service="strict"}', values: 0+100x30}
      - {series: 'overlane_lanes_opened_total{service="easy"}', values: 0+100x30}
      - {series: 'overlane_lanes_opened_total{service="unstated"}', values: 0+100x30}
      - {series: 'overlane_lanes_refused_total{service="strict", reason="lease"}', values: 0+3x30}
      - {series: 'overlane_lanes_refused_total{service="easy", reason="lease"}', values: 0+20x30}
      - {series: 'overlane_lanes_refused_total{service="unstated", reason="lease"}', values: 0+10x30}
      - {series: 'overlane_service_max_blocking_ratio{service="strict"}', values: 0.01x30}
      - {series: 'overlane_service_max_blocking_ratio{service="easy"}', values: 0.5x30}
    alert_rule_test:
      - {alertname: OverlaneBlockingOverLimit, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneBlockingOverLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {service: strict, severity: warning}
            exp_annotations:
              summary: "More lanes of strict are refused than its max_blocking, or 5%."
              action: "`overlane events` says what was missing, and `overlane plan show` what to add."
          - exp_labels: {service: unstated, severity: warning}
            exp_annotations:
              summary: "More lanes of unstated are refused than its max_blocking, or 5%."
              action: "`overlane events` says what was missing, and `overlane plan show` what to add."

  - interval: 1m
    input_series:
      - {series: 'overlane_instances{node="a", service="voice", status="failed"}', values: 1x10}
      - {series: 'overlane_instances{node="b", service="voice", status="ready"}', values: 1x10}
    alert_rule_test:
      - {alertname: OverlaneInstanceFailing, eval_time: 2m, exp_alerts: []}
      - alertname: OverlaneInstanceFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {node: a, service: voice, status: failed, severity: warning}
            exp_annotations:
              summary: "voice keeps failing on a."
              action: "`overlane services` has the cause, and `overlane logs` the output."

  - interval: 1m
    input_series:
      - {series: 'overlane_rollout_failed{node="a", service="voice"}', values: 1x10}
      - {series: 'overlane_rollout_failed{node="b", service="voice"}', values: 1x10}
    alert_rule_test:
      - {alertname: OverlaneRolloutFailed, eval_time: 4m, exp_alerts: []}
      - alertname: OverlaneRolloutFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {service: voice, severity: warning}
            exp_annotations:
              summary: "The declared version of voice failed on its canary."
              action: "`overlane services` has the cause. Apply a mended version, or `overlane rollback`."

  - interval: 1m
    input_series:
      - {series: 'overlane_exhausted{node="a"}', values: 1x10}
      - {series: 'overlane_exhausted{node="b"}', values: 1 1 0x10}
    alert_rule_test:
      - {alertname: OverlaneNodeExhausted, eval_time: 4m, exp_alerts: []}
      - alertname: OverlaneNodeExhausted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {node: a, severity: warning}
            exp_annotations:
              summary: "a has run out of CPU or memory, and takes no new lanes."
              action: "Raise what its services declare for an instance and a lane, or lower its capacity."

  - interval: 1m
    input_series:
      - {series: 'overlane_event_loop_lag_seconds_sum{node="a"}', values: 0+20x20}
      - {series: 'overlane_event_loop_lag_seconds_count{node="a"}', values: 0+400x20}
      - {series: 'overlane_event_loop_lag_seconds_sum{node="b"}', values: 0+1x20}
      - {series: 'overlane_event_loop_lag_seconds_count{node="b"}', values: 0+400x20}
    alert_rule_test:
      - {alertname: OverlaneEventLoopSlow, eval_time: 4m, exp_alerts: []}
      - alertname: OverlaneEventLoopSlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {node: a, severity: warning}
            exp_annotations:
              summary: "The agent on a runs over 20 ms late, and delays its lanes."
              action: "Give it more CPU, or spread its traffic over more nodes."

  - interval: 1m
    input_series:
      - {series: 'overlane_plan_age_seconds{node="a"}', values: 0+60x30}
      - {series: 'overlane_plan_period_seconds{node="a"}', values: 300x30}
    alert_rule_test:
      - {alertname: OverlanePlanStale, eval_time: 18m, exp_alerts: []}
      - alertname: OverlanePlanStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "No plan has been made for three periods."
              action: "Run `overlane plan run` to see why. Lanes do not depend on it."

  - interval: 1m
    input_series:
      - {series: 'overlane_lane_seconds_total{service="voice"}', values: 0+600x20}
      - {series: 'overlane_lane_within_sla_seconds_total{service="voice"}', values: 0+580x20}
      - {series: 'overlane_lane_seconds_total{service="game"}', values: 0+600x20}
      - {series: 'overlane_lane_within_sla_seconds_total{service="game"}', values: 0+598x20}
      - {series: 'overlane_lane_seconds_total{service="unused"}', values: 0x20}
      - {series: 'overlane_lane_within_sla_seconds_total{service="unused"}', values: 0x20}
    alert_rule_test:
      - {alertname: OverlaneSlaMissed, eval_time: 4m, exp_alerts: []}
      - alertname: OverlaneSlaMissed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {service: voice, severity: warning}
            exp_annotations:
              summary: "Lanes of voice are within their SLA under 99% of the time."
              action: "`overlane lanes` at their ingress shows each one's delay and loss."

  - interval: 1m
    input_series:
      - {series: 'overlane_locked{node="a"}', values: 0x9 1x10}
      - {series: 'overlane_locked{node="b"}', values: 0x10 1x10}
      - {series: 'overlane_locked{node="c"}', values: 0x20}
    alert_rule_test:
      - {alertname: OverlaneLockIncomplete, eval_time: 14m, exp_alerts: []}
      - alertname: OverlaneLockIncomplete
        eval_time: 16m
        exp_alerts:
          - exp_labels: {node: c, severity: critical}
            exp_annotations:
              summary: "The overlay is locked, and c is not."
              action: "Run `overlane lock` again. If it names the node as absent, give it an invite."

  - interval: 1m
    input_series:
      - {series: 'overlane_rejected_total{node="a", reason="unauthorised"}', values: 0+10x20}
      - {series: 'overlane_rejected_total{node="a", reason="replayed"}', values: 0+10x20}
      - {series: 'overlane_rejected_total{node="b", reason="uncertified"}', values: 0 9x20}
    alert_rule_test:
      - {alertname: OverlaneUntrustedMessages, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneUntrustedMessages
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: a, reason: unauthorised, severity: warning}
            exp_annotations:
              summary: "a keeps dropping messages as unauthorised."
              action: "For `uncertified`, invite the node that tries to join, or stop it. Otherwise a member may be compromised."

  - interval: 1m
    input_series:
      - {series: 'overlane_lane_residual_loss_max_ratio{node="a", service="voice"}', values: 0.03x20}
      - {series: 'overlane_lane_residual_loss_max_ratio{node="a", service="game"}', values: 0 0.2 0x20}
    alert_rule_test:
      - {alertname: OverlaneLossNotRecovered, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneLossNotRecovered
        eval_time: 11m
        exp_alerts:
          - exp_labels: {service: voice, severity: warning}
            exp_annotations:
              summary: "Lanes of voice lose over 1% of their datagrams after recovery."
              action: "Reserve the rate that its clients send, or give it `recovery: dual`."

  - interval: 1m
    input_series:
      - {series: 'overlane_buffer_used_bytes{node="a"}', values: 95x20}
      - {series: 'overlane_buffer_budget_bytes{node="a"}', values: 100x20}
      - {series: 'overlane_buffer_used_bytes{node="b"}', values: 95x20}
      - {series: 'overlane_buffer_budget_bytes{node="b"}', values: 200x20}
    alert_rule_test:
      - {alertname: OverlaneBuffersFull, eval_time: 9m, exp_alerts: []}
      - alertname: OverlaneBuffersFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {node: a, severity: warning}
            exp_annotations:
              summary: "Streams on a hold over 90% of its buffers, and transfers slow down."
              action: "Raise `buffer_mib` in its config, or find the clients that have stopped reading."

  - interval: 1m
    input_series:
      - {series: 'overlane_plan_failed_actions{node="a"}', values: 1 1 1 0x16 1 0 0 1 0 0 1 0 0 1 0 0 1 0 0 1 0 0}
    alert_rule_test:
      - {alertname: OverlanePlanActionsFailing, eval_time: 18m, exp_alerts: []}
      - alertname: OverlanePlanActionsFailing
        eval_time: 36m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The plan's actions keep failing."
              action: "`overlane plan show` has each one's error. Check the hook first."

  - interval: 1m
    input_series:
      - {series: 'overlane_plan_solver_failed{node="a", kind="steering"}', values: 1x20}
      - {series: 'overlane_plan_solver_failed{node="a", kind="cdn"}', values: 1x5 0x15}
    alert_rule_test:
      - {alertname: OverlaneSolverFailing, eval_time: 14m, exp_alerts: []}
      - alertname: OverlaneSolverFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {kind: steering, severity: warning}
            exp_annotations:
              summary: "The plan's steering problem keeps ending with no answer."
              action: "`overlane plan show` has the reason. Raise `plan.time_limit_s` or `plan.memory_mib`."
