{{- define "caei.name" -}}
{{ contains "caei" .Release.Name | ternary .Release.Name (printf "%s-caei" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "caei.selector" -}}
app.kubernetes.io/name: caei
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "caei.labels" -}}
{{ include "caei.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "caei.config" -}}
{{- $config := set (deepCopy .Values.config) "stateConfigMap" (include "caei.stateConfigMap" .) -}}
{{- range $key, $bounds := .Files.Get "files/ranges.json" | fromJson -}}
  {{- /* `--set` passes a fraction as a string, whose bounds the schema cannot check. */ -}}
  {{- if hasKey $config $key -}}
    {{- $number := get $config $key | float64 -}}
    {{- if and (hasKey $bounds "minimum") (lt $number (float64 $bounds.minimum)) -}}
      {{- fail (printf "config.%s must be at least %v" $key $bounds.minimum) -}}
    {{- else if and (hasKey $bounds "exclusiveMinimum") (le $number (float64 $bounds.exclusiveMinimum)) -}}
      {{- fail (printf "config.%s must be more than %v" $key $bounds.exclusiveMinimum) -}}
    {{- else if and (hasKey $bounds "maximum") (gt $number (float64 $bounds.maximum)) -}}
      {{- fail (printf "config.%s must be at most %v" $key $bounds.maximum) -}}
    {{- end -}}
    {{- $_ := set $config $key $number -}}
  {{- end -}}
{{- end -}}
{{ set $config "lease" (printf "%s/%s" .Release.Namespace (include "caei.name" .)) | toYaml }}
{{- end }}

{{- define "caei.stateConfigMap" -}}
{{ dig "stateConfigMap" (printf "%s/%s-state" .Release.Namespace (include "caei.name" .)) .Values.config }}
{{- end }}

{{/* What every pod has. Together with caei.container it meets the restricted Pod Security level. */}}
{{- define "caei.pod" -}}
securityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
priorityClassName: {{ quote .Values.priorityClassName }}
{{- end }}

{{- define "caei.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes the root and a component's name. */}}
{{- define "caei.component" -}}
{{ include "caei.selector" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "caei.spread" -}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "caei.component" . | nindent 8 }}
{{- end }}

{{- define "caei.budget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "caei.name" (first .) }}-{{ last . }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels: {{- include "caei.labels" (first .) | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "caei.component" . | nindent 6 }}
{{- end }}
