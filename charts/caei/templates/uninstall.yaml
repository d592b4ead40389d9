{{- /* It runs after all else is deleted, so gating has stopped; and so it brings its own rights. */}}
{{- define "caei.hook" -}}
name: {{ include "caei.name" (first .) }}-release
labels: {{- include "caei.labels" (first .) | nindent 2 }}
annotations:
  helm.sh/hook: post-delete
  helm.sh/hook-weight: {{ last . | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- if .Values.releaseOnUninstall }}
{{- $name := printf "%s-release" (include "caei.name" .) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  namespace: {{ quote .Release.Namespace }}
  {{- include "caei.hook" (list . 0) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "caei.hook" (list . 0) | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list, patch]}
  - {apiGroups: [""], resources: [pods/status], verbs: [patch]}
  {{- if .Values.config.preemption }}
  {{- include "caei.stoppableResources" (list . "verbs: [get, list, patch]") | nindent 2 }}
  {{- end }}
  {{- if include "caei.stopsAll" . }}
  - {apiGroups: [ray.io], resources: [rayclusters], verbs: [list]}
  {{- end }}
  - {apiGroups: [apps], resources: [deployments], resourceNames: [{{ include "caei.name" . }}], verbs: [get]}
  {{- if .Values.config.protectHeldNodes }}
  - {apiGroups: [""], resources: [nodes], verbs: [list, patch]}
  {{- end }}
  - {apiGroups: [caei.dev], resources: [admission], verbs: [bypass]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "caei.hook" (list . 1) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}]
---
apiVersion: batch/v1
kind: Job
metadata:
  namespace: {{ quote .Release.Namespace }}
  {{- include "caei.hook" (list . 2) | nindent 2 }}
spec:
  # A Job cannot be changed, so one that stayed would fail the next `kubectl apply`.
  ttlSecondsAfterFinished: 300
  template:
    metadata:
      labels: {{- include "caei.component" (list . "release") | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      {{- include "caei.pod" . | nindent 6 }}
      containers:
        - name: release
          {{- include "caei.container" . | nindent 10 }}
          # API servers apply a deleted policy for a moment longer.
          # Tools that know no hooks, such as `kubectl apply`, run this Job at install.
          args: [release, --until-quiet=5s, "--unless-installed={{ .Release.Namespace }}/{{ include "caei.name" . }}"]
          resources: {{ toJson .Values.resources }}
{{- end }}
