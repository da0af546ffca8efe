# Prometheus rules, for a scrape job named polytomo. Every API reports the whole pool, hence `max`.
groups:
  - name: polytomo
    rules:
      - alert: PolytomoApiDown
        expr: absent(up{job="polytomo"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No API answers, so consoles cannot submit."}
      - alert: PolytomoDatabaseDown
        expr: max(polytomo_database_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The database does not answer. Running tasks go on, but none can start or finish."}
      - alert: PolytomoNoWorkers
        expr: sum(max by (state) (polytomo_workers)) == 0 and max(polytomo_tasks_waiting) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Tasks wait and no worker is live."}
      - alert: PolytomoTasksFitNoWorker
        expr: max(polytomo_workers{state="idle"}) > 0 and max(polytomo_tasks_waiting) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Tasks wait beside idle workers. The jobs' `waiting` says why."}
      - alert: PolytomoQueueIsOld
        expr: max(polytomo_oldest_queued_seconds) > 6 * 3600
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A job has waited for over six hours."}
      - alert: PolytomoWorkersKeepDying
        expr: max(increase(polytomo_task_deaths_total[1h])) > 5
        labels: {severity: warning}
        annotations: {summary: "Over five attempts died in an hour. Check --memory-mb against the hosts' memory."}
      - alert: PolytomoJobsFail
        expr: max(delta(polytomo_jobs{state="failed"}[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "A job failed. Its `error` names the cause."}
      - alert: PolytomoDeliveriesWait
        expr: max(polytomo_deliveries{state="queued"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Deliveries have not got through for half an hour. The jobs' `deliveries` say why."}
      - alert: PolytomoDeliveriesFail
        expr: max(delta(polytomo_deliveries{state="failed"}[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "A delivery was given up. Mend its cause, and send it again."}
      - alert: PolytomoDiskFillsUp
        expr: min(polytomo_disk_free_bytes) < 50e9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Under 50 GB is free. Delete old jobs, or set POLYTOMO_RETENTION_DAYS."}
      - alert: PolytomoRequestsFail
        expr: sum(rate(polytomo_http_request_seconds_count{status=~"5.."}[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Requests get 5xx. /readyz names what is out of order."}
