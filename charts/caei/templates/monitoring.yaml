{{- $name := include "caei.name" . }}
{{- $labels := include "caei.labels" . | fromYaml }}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{ merge (dict) .Values.serviceMonitor.labels $labels | toJson }}
spec:
  selector:
    matchLabels: {{- include "caei.component" (list . "controller") | nindent 6 }}
  endpoints: [{port: metrics}]
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{ merge (dict) .Values.prometheusRule.labels $labels | toJson }}
{{- $alerts := .Files.Get "files/alerts.yaml" | fromYaml }}
{{- $runbook := .Values.prometheusRule.runbookUrl | default "docs/runbook.md" }}
{{- range (first $alerts.groups).rules }}
{{- $_ := set .annotations "runbook_url" (printf "%s#%s" $runbook (lower .alert)) }}
{{- end }}
spec: {{- toYaml $alerts | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ quote .Release.Namespace }}
  labels: {{ merge (dict) .Values.dashboard.labels $labels | toJson }}
data:
  caei.json: | {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
