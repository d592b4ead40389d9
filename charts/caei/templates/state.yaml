{{- /* The right to the history and the pause. The controller makes that ConfigMap itself, so
that no upgrade, rollback or uninstall empties it. */}}
{{- with include "caei.stateConfigMap" . }}
{{- $place := splitList "/" . }}
{{- $name := include "caei.name" $ }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-state
  namespace: {{ first $place | quote }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [configmaps], resourceNames: [{{ last $place | quote }}], verbs: [list, watch, patch]}
  - {apiGroups: [""], resources: [configmaps], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-state
  namespace: {{ first $place | quote }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-state}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}}]
{{- end }}
