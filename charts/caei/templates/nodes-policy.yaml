{{- if .Values.config.protectHeldNodes }}
{{- $name := printf "%s-nodes" (include "caei.name" .) }}
{{- $account := printf "system:serviceaccount:%s:%s" .Release.Namespace (include "caei.name" .) }}
{{- /* RBAC cannot limit a patch to some fields. */}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [nodes]}
  # Nobody else's write to a node is judged, so the policy cannot fail a kubelet's.
  matchConditions:
    - name: is-caei
      expression: request.userInfo.username in ['{{ $account }}', '{{ $account }}-release']
  variables:
    - name: keys
      expression: >-
        ['karpenter.sh/do-not-disrupt', 'cluster-autoscaler.kubernetes.io/scale-down-disabled']
    - name: notes
      expression: object.metadata.?annotations.orValue({})
    - name: oldNotes
      expression: oldObject.metadata.?annotations.orValue({})
    - name: listed
      expression: variables.notes[?'caei.dev/protected'].orValue('').split(',')
    - name: wasListed
      expression: variables.oldNotes[?'caei.dev/protected'].orValue('').split(',')
  validations:
    - expression: >-
        dyn(object).?spec == dyn(oldObject).?spec
        && ['labels', 'finalizers', 'ownerReferences'].all(key,
        dyn(object).metadata[?key] == dyn(oldObject).metadata[?key])
        && [variables.notes, variables.oldNotes].all(notes, notes.all(key,
        key == 'caei.dev/protected' || key in variables.keys
        || variables.notes[?key] == variables.oldNotes[?key]))
      message: caei may change only the annotations that keep an autoscaler from removing a node
      reason: Forbidden
    # A key is free for caei if it was absent, or was caei's. Any other stays, and is not listed.
    - expression: >-
        variables.keys.all(key, !(key in variables.oldNotes)
        || (key in variables.wasListed && variables.oldNotes[key] == 'true')
        ? variables.notes[?key] == (key in variables.listed ? optional.of('true') : optional.none())
        : variables.notes[?key] == variables.oldNotes[?key] && !(key in variables.listed))
      message: caei must list the keys that it sets in caei.dev/protected, and leave an admin's alone
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
