# Prometheus alert rules for a paracal center and its agents. Add this file to `rule_files`, and
# scrape each service's --metrics-listen port in jobs whose names start with "paracal".
groups:
  - name: paracal
    rules:
      - alert: ParacalServiceDown
        expr: up{job=~"paracal.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check that it runs."

      - alert: ParacalNotServing
        expr: paracal_serving == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails its health checks. Its log says why."

      - alert: ParacalAgentDown
        expr: paracal_agent_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Agent {{ $labels.agent }} cannot take part in jobs. See `paracal agents`."

      - alert: ParacalAllAgentsDown
        expr: max without (agent) (paracal_agent_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No agent answers {{ $labels.instance }}, so its jobs will fail."

      - alert: ParacalJobsFailed
        expr: increase(paracal_jobs_ended_total{state="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Jobs failed in the last hour. See `paracal jobs list --state failed`."

      - alert: ParacalPoorVerdicts
        expr: increase(paracal_verdicts_total{verdict="poor"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Solutions of the last hour should not be trusted. See `paracal jobs list`."

      # A job needs twice its solution's size while it runs, so this warns early.
      - alert: ParacalDiskLow
        expr: paracal_state_free_bytes / paracal_state_size_bytes < 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The state disk of {{ $labels.instance }} is filling. Delete jobs, or set --keep."

      # The other codes are mostly callers' own mistakes, or restarts that clients ride out.
      - alert: ParacalCallsFailing
        expr: increase(paracal_rpcs_total{code=~"INTERNAL|RESOURCE_EXHAUSTED|DATA_LOSS"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} ends calls with {{ $labels.code }}."

      # A few are a slip of the keyboard.
      - alert: ParacalTokensRefused
        expr: increase(paracal_rpcs_total{code="UNAUTHENTICATED"}[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing tokens. Its log names the callers."

      - alert: ParacalCertificateExpiring
        expr: paracal_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} has under 14 days left. Renew it, and restart the service."
