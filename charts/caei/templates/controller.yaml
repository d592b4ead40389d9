{{- $name := include "caei.name" . }}
{{- $component := list . "controller" }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.labels" . | nindent 4 }}
data:
  config.yaml: | {{- include "caei.config" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "caei.component" $component | nindent 6 }}
  template:
    metadata:
      labels: {{- include "caei.component" $component | nindent 8 }}
      annotations: {{ set (deepCopy .Values.podAnnotations) "checksum/config" (include "caei.config" . | sha256sum) | toJson }}
    spec:
      serviceAccountName: {{ $name }}
      {{- include "caei.pod" . | nindent 6 }}
      {{- include "caei.spread" $component | nindent 6 }}
      containers:
        - name: caei
          {{- include "caei.container" . | nindent 10 }}
          args: [run, --config=/etc/caei/config.yaml, "--metrics-address=:9402"]
          ports: [{name: metrics, containerPort: 9402}]
          resources: {{ toJson .Values.resources }}
          volumeMounts: [{name: config, mountPath: /etc/caei, readOnly: true}]
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
      volumes: [{name: config, configMap: {name: {{ $name }}}}]
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.component" $component | nindent 4 }}
spec:
  selector: {{- include "caei.component" $component | nindent 4 }}
  ports: [{name: metrics, port: 9402, targetPort: metrics}]
---
# The controller fills it in. It is here so that it goes with the release.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.labels" . | nindent 4 }}
---
{{ include "caei.budget" $component }}
