# These rules expect the job `overlane`, and a `node` label on each target.
groups:
  - name: overlane
    rules:
      - alert: OverlaneAgentDown
        expr: up{job="overlane"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.node }} does not answer."
          action: "Check the machine, and the agent's log."

      - alert: OverlaneMembersDisagree
        expr: >-
          max(overlane_members{status="alive"}) - min(overlane_members{status="alive"}) > 0
          or max(overlane_members{status="alive"}) < count(overlane_members{status="alive"})
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Running agents do not all see each other."
          action: "Run `overlane doctor` on each side, and look for a firewall or another cluster key."

      - alert: OverlaneLinkLossy
        expr: overlane_link_loss_ratio > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.node }} to {{ $labels.peer }} loses over 5%."
          action: "Lanes avoid it where they can. Take it up with the carrier."

      - alert: OverlaneUnknownKey
        expr: rate(overlane_rejected_total{reason="unknown_key"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An agent with another cluster key keeps trying to join {{ $labels.node }}."
          action: "The log has its address. After a rotation, put the new key in its config."

      - alert: OverlaneLockIncomplete
        expr: overlane_locked == 0 and on () max(overlane_locked) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The overlay is locked, and {{ $labels.node }} is not."
          action: "Run `overlane lock` again. If it names the node as absent, give it an invite."

      - alert: OverlaneUntrustedMessages
        expr: rate(overlane_rejected_total{reason=~"uncertified|unauthorised|bad_signature"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps dropping messages as {{ $labels.reason }}."
          action: "For `uncertified`, invite the node that tries to join, or stop it. Otherwise a member may be compromised."

      - alert: OverlaneLanesViolating
        expr: sum by (service) (overlane_lanes_violating) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Lanes of {{ $labels.service }} have no way that meets their SLA."
          action: "See `overlane lanes` and `overlane route`. Restore the link, or add a nearer host."

      - alert: OverlaneSlaMissed
        expr: >-
          sum by (service) (rate(overlane_lane_within_sla_seconds_total[10m]))
          / sum by (service) (rate(overlane_lane_seconds_total[10m])) < 0.99
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lanes of {{ $labels.service }} are within their SLA under 99% of the time."
          action: "`overlane lanes` at their ingress shows each one's delay and loss."

      - alert: OverlaneLossNotRecovered
        expr: max by (service) (avg_over_time(overlane_lane_residual_loss_max_ratio[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Lanes of {{ $labels.service }} lose over 1% of their datagrams after recovery."
          action: "Reserve the rate that its clients send, or give it `recovery: dual`."

      - alert: OverlaneBlockingOverLimit
        expr: >-
          sum by (service) (rate(overlane_lanes_refused_total[10m]))
          / (sum by (service) (rate(overlane_lanes_refused_total[10m]))
          + sum by (service) (rate(overlane_lanes_opened_total[10m])))
          > on (service) (max by (service) (overlane_service_max_blocking_ratio)
          or 0.05 + 0 * max by (service) (overlane_lanes_opened_total))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "More lanes of {{ $labels.service }} are refused than its max_blocking, or 5%."
          action: "`overlane events` says what was missing, and `overlane plan show` what to add."

      - alert: OverlaneInstanceFailing
        expr: max_over_time(overlane_instances{status="failed"}[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} keeps failing on {{ $labels.node }}."
          action: "`overlane services` has the cause, and `overlane logs` the output."

      - alert: OverlaneRolloutFailed
        expr: max by (service) (overlane_rollout_failed) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The declared version of {{ $labels.service }} failed on its canary."
          action: "`overlane services` has the cause. Apply a mended version, or `overlane rollback`."

      - alert: OverlaneNodeExhausted
        expr: overlane_exhausted == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has run out of CPU or memory, and takes no new lanes."
          action: "Raise what its services declare for an instance and a lane, or lower its capacity."

      - alert: OverlaneBuffersFull
        expr: overlane_buffer_used_bytes / overlane_buffer_budget_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Streams on {{ $labels.node }} hold over 90% of its buffers, and transfers slow down."
          action: "Raise `buffer_mib` in its config, or find the clients that have stopped reading."

      - alert: OverlaneEventLoopSlow
        expr: >-
          rate(overlane_event_loop_lag_seconds_sum[5m])
          / rate(overlane_event_loop_lag_seconds_count[5m]) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.node }} runs over 20 ms late, and delays its lanes."
          action: "Give it more CPU, or spread its traffic over more nodes."

      - alert: OverlanePlanStale
        expr: min(overlane_plan_age_seconds) > 3 * max(overlane_plan_period_seconds)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No plan has been made for three periods."
          action: "Run `overlane plan run` to see why. Lanes do not depend on it."

      - alert: OverlanePlanActionsFailing
        expr: max(max_over_time(overlane_plan_failed_actions[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The plan's actions keep failing."
          action: "`overlane plan show` has each one's error. Check the hook first."

      - alert: OverlaneSolverFailing
        expr: max by (kind) (overlane_plan_solver_failed) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The plan's {{ $labels.kind }} problem keeps ending with no answer."
          action: "`overlane plan show` has the reason. Raise `plan.time_limit_s` or `plan.memory_mib`."
