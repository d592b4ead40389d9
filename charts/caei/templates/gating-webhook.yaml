{{- if eq (include "caei.gatingMode" .) "webhook" }}
{{- $name := printf "%s-webhook" (include "caei.name" .) }}
{{- $component := list . "webhook" }}
{{- $url := .Values.gating.webhook.url }}
{{- $host := $url | empty | ternary (printf "%s.%s.svc" $name .Release.Namespace) (urlParse $url).hostname }}
{{- $isAddress := regexMatch "^[0-9.]+$|:" $host }}
{{- $port := .Values.gating.webhook.port | default 9443 | int }}
{{- $certManager := .Values.gating.webhook.certManager }}
{{- $secret := .Values.gating.webhook.existingSecret }}
{{- $tls := dict }}
{{- if and $secret $certManager }}
{{- fail "set gating.webhook.certManager or gating.webhook.existingSecret, not both" }}
{{- else if $secret }}
{{- $tls = dict "ca.crt" (required "gating.webhook.existingSecret needs gating.webhook.caBundle" .Values.gating.webhook.caBundle | b64enc) }}
{{- else if $certManager }}
{{- /* A Secret of its own, since Helm deletes the one that it made. */}}
{{- $secret = printf "%s-tls" $name }}
{{- include "caei.certificates" (dict "root" . "name" $name "secret" $secret "host" $host "isAddress" $isAddress) }}
{{- else }}
{{- /* An upgrade keeps the certificate, or pods would be refused until the webhook restarts. */}}
{{- $tls = (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
{{- if ne (get $tls "host") (b64enc $host) }}
{{- $ca := genCA $name 3650 }}
{{- $cert := genSignedCert $name ($isAddress | ternary (list $host) list) ($isAddress | ternary list (list $host)) 3650 $ca }}
{{- $tls = dict "host" (b64enc $host) "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $cert.Cert) "tls.key" (b64enc $cert.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.labels" . | nindent 4 }}
data: {{ toJson $tls }}
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
  annotations:
    # Or AKS adds to the namespace selector, and a GitOps tool takes that out again, for ever.
    admissions.enforcer/disabled: "true"
    {{- if $certManager }}
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
    {{- end }}
webhooks:
  {{- range $role := list "gate" "services" "user" }}
  {{- $suffix := eq $role "gate" | ternary "" (printf "/%s" $role) }}
  - name: {{ $role }}.caei.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: 5
    namespaceSelector: {{- include "caei.managedNamespaces" $ | nindent 6 }}
      {{- if eq $role "services" }}
        - {key: caei.dev/queue-services, operator: In, values: ["true"]}
      {{- end }}
    {{- if eq $role "user" }}
    # Nothing that does not queue is to depend on the webhook. The guard refuses a false record.
    failurePolicy: Ignore
    rules: {{- include "caei.controlledResources" $ | nindent 6 }}
    matchConditions: {{- include "caei.needsUser" $ | nindent 6 }}
    {{- else }}
    failurePolicy: {{ $.Values.gating.webhook.failurePolicy }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    matchConditions: {{- include "caei.needsGate" (eq $role "gate" | ternary "caei.isBatch" "caei.canQueue") | nindent 6 }}
    {{- end }}
    clientConfig:
      {{- with get $tls "ca.crt" }}
      caBundle: {{ . }}
      {{- end }}
      {{- if $url }}
      url: {{ $suffix | empty | ternary $url (print (trimSuffix "/" $url) $suffix) | quote }}
      {{- else }}
      service: {name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}, path: /gate{{ $suffix }}}
      {{- end }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  replicas: 2
  selector:
    matchLabels: {{- include "caei.component" $component | nindent 6 }}
  template:
    metadata:
      labels: {{- include "caei.component" $component | nindent 8 }}
      annotations: {{ set (deepCopy .Values.podAnnotations) "checksum/certificate" (get $tls "tls.crt" | sha256sum) | toJson }}
    spec:
      automountServiceAccountToken: false
      {{- include "caei.pod" . | nindent 6 }}
      {{- include "caei.spread" $component | nindent 6 }}
      containers:
        - name: webhook
          {{- include "caei.container" . | nindent 10 }}
          args: [webhook, --certificates=/etc/caei, "--address=:{{ $port }}"]
          ports: [{name: https, containerPort: {{ $port }}}]
          resources: {requests: {cpu: 20m, memory: 64Mi}, limits: {memory: 128Mi}}
          volumeMounts: [{name: tls, mountPath: /etc/caei, readOnly: true}]
          # It answers until the Service has stopped sending to it.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            initialDelaySeconds: 10
          readinessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 3
      volumes: [{name: tls, secret: {secretName: {{ $secret | default $name | quote }}}}]
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "caei.component" $component | nindent 4 }}
spec:
  selector: {{- include "caei.component" $component | nindent 4 }}
  ports: [{name: https, port: 443, targetPort: https}]
---
{{ include "caei.budget" $component }}
{{- end }}
