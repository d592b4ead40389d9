{{- if eq (include "caei.gatingMode" .) "policy" }}
{{- $name := include "caei.name" . }}
{{- $version := include "caei.policyVersion" . | default "v1" }}
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {{- include "caei.managedNamespaces" . | nindent 6 }}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  matchConditions: {{- include "caei.needsGate" "caei.canQueue" | nindent 4 }}
  variables:
    - name: queues
      expression: {{ include "caei.queues" . | quote }}
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          !variables.queues ? Object{} : Object{spec: Object.spec{schedulingGates:
          [Object.spec.schedulingGates{name: "caei.dev/admission"}]}}
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          {{ include "caei.copiedAnnotations" . }}
          .map(key, variables.queues, JSONPatch{op: "remove", path: "/metadata/annotations/" + jsonpatch.escapeKey(key)})
---
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}-user
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {{- include "caei.managedNamespaces" . | nindent 6 }}
    resourceRules: {{- include "caei.controlledResources" . | nindent 6 }}
  matchConditions: {{- include "caei.needsUser" . | nindent 4 }}
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          {{ include "caei.inheritedKeys" . }}
          .map(key, JSONPatch{op: "remove", path: "/metadata/annotations/" + jsonpatch.escapeKey(key)})
          + (has(object.metadata.annotations) ? [] : [JSONPatch{op: "add", path: "/metadata/annotations", value: {}}])
          + [JSONPatch{op: "add", path: "/metadata/annotations/caei.dev~1user", value:
          request.operation == 'CREATE' ? request.userInfo.username : string(oldObject.metadata.annotations['caei.dev/user'])}]
{{- range list $name (printf "%s-user" $name) }}
---
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ . }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
spec:
  policyName: {{ . }}
{{- end }}
{{- end }}
