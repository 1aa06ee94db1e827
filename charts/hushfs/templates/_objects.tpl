{{/* The objects beside the workload: the config, and whichever monitoring is enabled. */}}
{{- define "hushfs.objects" -}}
{{- $own := get .Subcharts "hushfs" | default . -}}
{{- $values := $own.Values -}}
{{- $name := include "hushfs.fullname" . -}}
apiVersion: v1
kind: ConfigMap
{{ include "hushfs.metadata" (list . $name dict) }}
data:
  config.toml: | {{- include "hushfs.config" $own | nindent 4 }}
  {{- range $values.templates }}
  {{- if hasKey . "text" }}
  {{ include "hushfs.config.templateFile" . }}: {{ include "hushfs.text" .text }}
  {{- end }}
  {{- end }}

{{- if $values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "hushfs.metadata" (list . $name $values.podMonitor.labels) }}
spec:
  selector:
    matchLabels: {{- include "hushfs.podLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: hushfs-metrics
      interval: {{ quote $values.podMonitor.interval }}
      {{- /* The job that the alerts and the dashboard look for. */}}
      relabelings:
        - {action: replace, targetLabel: job, replacement: hushfs}
{{- end }}

{{- if $values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "hushfs.metadata" (list . $name $values.prometheusRule.labels) }}
spec: {{- $own.Files.Get "files/alerts.yaml" | trim | nindent 2 }}
{{- end }}

{{- if $values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "hushfs.metadata" (list . (print $name "-dashboard") $values.dashboard.labels) }}
data:
  hushfs.json: | {{- $own.Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
{{- end -}}

{{/* Takes the context, a name and more labels. */}}
{{- define "hushfs.metadata" -}}
{{- $release := (first .).Release -}}
{{- $labels := dict "app.kubernetes.io/name" "hushfs" "app.kubernetes.io/instance" $release.Name "app.kubernetes.io/managed-by" $release.Service -}}
metadata:
  name: {{ index . 1 | quote }}
  namespace: {{ quote $release.Namespace }}
  labels: {{- mergeOverwrite $labels (index . 2 | default dict) | toYaml | nindent 4 }}
{{- end -}}
