{{- /* The prices for `caei queue` and `caei why`: the controller writes, every user reads. */}}
{{- with dig "statusConfigMap" "kube-public/caei-status" .Values.config }}
{{- $place := splitList "/" . }}
{{- $name := include "caei.name" $ }}
{{- $subjects := dict
  "get" (dict "apiGroup" "rbac.authorization.k8s.io" "kind" "Group" "name" "system:authenticated")
  "patch" (dict "kind" "ServiceAccount" "name" $name "namespace" $.Release.Namespace) }}
{{- /* One left by a trial `caei run` is used as it is: Helm would refuse to take it over. */}}
{{- $found := lookup "v1" "ConfigMap" (first $place) (last $place) }}
{{- if eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found) (empty $found | ternary "" $.Release.Name) }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ last $place | quote }}
  namespace: {{ first $place | quote }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
{{- end }}
{{- range $verb, $subject := $subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-status-{{ $verb }}
  namespace: {{ first $place | quote }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [configmaps], resourceNames: [{{ last $place | quote }}], verbs: [{{ $verb }}]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-status-{{ $verb }}
  namespace: {{ first $place | quote }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-status-{{ $verb }}}
subjects: [{{ toJson $subject }}]
{{- end }}
{{- end }}
