groups:
  - name: tallylock-sidecars
    rules:
      - alert: TallylockSidecarNotReady
        expr: tallylock_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} cannot read its store.
          description: Its /readyz gives the cause, and `tallylock doctor` says what to fix.
      - alert: TallylockHoldsLost
        expr: sum by (namespace, lock) (increase(tallylock_holds_ended_total{reason=~"lost|expired"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Holds on {{ $labels.namespace }}/{{ $labels.lock }} ran out before their work ended.
          description: Raise the TTL or use attached holds, and look for pauses and store errors.
      - alert: TallylockStoreErrors
        expr: >-
          sum by (table) (rate(tallylock_store_requests_total{outcome!~"ok|condition-failed|conflict"}[5m]))
          / sum by (table) (rate(tallylock_store_requests_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of the requests to {{ $labels.table }} are throttled or fail.
          description: The outcome label of tallylock_store_requests_total says which.
      - alert: TallylockOverloaded
        expr: sum by (namespace, pod) (rate(tallylock_calls_total{code="resource_exhausted"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} refuses calls at a limit.
          description: The error that callers get names the limit.
      - alert: TallylockQuotaNearLimit
        expr: sum by (namespace, counter) (increase(tallylock_near_limit_total[15m])) > 0
        labels: { severity: info }
        annotations:
          summary: A key of {{ $labels.namespace }}/{{ $labels.counter }} has reached warnAt.
          description: Run `tallylock counters top {{ $labels.counter }}` to see which.
  - name: tallylock-operator
    rules:
      - alert: TallylockStreamLag
        expr: max by (store) (tallylock_operator_backlog_oldest_seconds) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The sweep of {{ $labels.store }} keeps finding entries that the stream has left.
          description: Check the count function and its mapping. See docs/runbook.md.
      - alert: TallylockParkedMessages
        expr: max by (store) (tallylock_operator_parked_messages) > 0
        labels: { severity: warning }
        annotations:
          summary: Stream batches of {{ $labels.store }} are parked.
          description: Run `tallylock dlq list`. See docs/runbook.md.
      - alert: TallylockObjectsStalled
        expr: max by (kind) (tallylock_operator_objects{state="stalled"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A {{ $labels.kind }} cannot become ready.
          description: Its Stalled condition gives the cause.
      - alert: TallylockNoLeader
        expr: absent(tallylock_operator_leader == 1)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: No Tallylock operator is leading.
          description: Sidecars keep working, but changes are not applied and counters are not swept.
