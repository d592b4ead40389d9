{{/* The API version in which the cluster serves MutatingAdmissionPolicy, if it does. */}}
{{- define "caei.policyVersion" -}}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}v1
{{- else if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy" }}v1beta1
{{- end }}
{{- end }}

{{- define "caei.gatingMode" -}}
{{- if ne .Values.gating.mode "auto" }}{{ .Values.gating.mode }}
{{- else if include "caei.policyVersion" . }}policy
{{- else }}webhook
{{- end }}
{{- end }}

{{- define "caei.managedNamespaces" -}}
matchLabels: {caei.dev/managed: "true"}
matchExpressions:
  - key: kubernetes.io/metadata.name
    operator: NotIn
    values: {{ append .Values.gating.excludedNamespaces .Release.Namespace | uniq | toJson }}
{{- end }}

{{- define "caei.isBatch" -}}
!has(object.metadata.ownerReferences) || !object.metadata.ownerReferences.exists(owner, owner.kind in ['DaemonSet', 'Node', 'ReplicaSet', 'ReplicationController', 'StatefulSet'])
{{- end }}

{{/* A batch pod, or one of a service that can queue. */}}
{{- define "caei.canQueue" -}}
!has(object.metadata.ownerReferences) || !object.metadata.ownerReferences.exists(owner, owner.kind in ['DaemonSet', 'Node'])
{{- end }}

{{/* Whether a pod has to queue in its namespace. Match conditions cannot ask that. */}}
{{- define "caei.queues" -}}
({{ include "caei.isBatch" . }}) || ({{ include "caei.canQueue" . }}) && namespaceObject.metadata.?annotations[?'caei.dev/queue-services'].or(namespaceObject.metadata.?labels[?'caei.dev/queue-services']).orValue('') == 'true'
{{- end }}

{{/* Takes "object" or "oldObject". */}}
{{- define "caei.isGated" -}}
(has({{ . }}.spec.schedulingGates) && {{ . }}.spec.schedulingGates.exists(gate, gate.name == 'caei.dev/admission'))
{{- end }}

{{- define "caei.annotations" -}}
['caei.dev/node', 'caei.dev/cost', 'caei.dev/waiting', 'caei.dev/gang-owners', 'caei.dev/gang-requests', 'caei.dev/gang-member', 'caei.dev/admitted-as']
{{- end }}

{{/* Those that a new pod brings from the pod that it is a copy of, as with `kubectl debug`. */}}
{{- define "caei.copiedAnnotations" -}}
{{ include "caei.annotations" . }}.filter(key, has(object.metadata.annotations) && key in object.metadata.annotations)
{{- end }}

{{/* Takes the name of the template that says which pods are meant. */}}
{{- define "caei.needsGate" -}}
- name: is-of-its-kind
  expression: {{ include . . | quote }}
- name: has-no-node
  expression: "!has(object.spec.nodeName) || object.spec.nodeName == ''"
- name: is-not-yet-gated-or-is-a-copy
  expression: {{ printf "!%s || size(%s) > 0" (include "caei.isGated" "object") (include "caei.copiedAnnotations" .) | quote }}
{{- end }}

{{- define "caei.guardVariables" -}}
# Evaluated only when a rule is broken, so that ordinary writes cost no authorization.
- name: mayBypass
  expression: >-
    authorizer.group('caei.dev').resource('admission').namespace(request.namespace)
    .check('bypass').allowed()
- name: isNew
  expression: request.operation == 'CREATE'
{{- end }}
