{{- if .Values.gating.enforce }}
{{- $name := include "caei.name" . }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {{- include "caei.managedNamespaces" . | nindent 6 }}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [pods]}
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [pods/resize]}
  variables: {{- include "caei.guardVariables" . | nindent 4 }}
  validations:
    - expression: >-
        variables.isNew || !{{ include "caei.isGated" "oldObject" }}
        || {{ include "caei.isGated" "object" }} || variables.mayBypass
      message: only caei may remove the scheduling gate caei.dev/admission; try `caei why`
      reason: Forbidden
    - expression: >-
        !variables.isNew || object.spec.?nodeName.orValue('') == ''
        || !({{ include "caei.queues" . }}) || variables.mayBypass
      message: a pod that caei is to admit may not set nodeName; use a nodeSelector
      reason: Forbidden
    - expression: >-
        {{ include "caei.annotations" . }}.all(key,
        object.metadata.?annotations[?key] ==
        (variables.isNew ? optional.none() : oldObject.metadata.?annotations[?key]))
        || variables.mayBypass
      message: >-
        only caei may write the annotations caei.dev/node, cost, waiting, gang-owners,
        gang-requests, gang-member and admitted-as
      reason: Forbidden
    - expression: >-
        variables.isNew || {{ include "caei.isGated" "oldObject" }}
        || ['caei.dev/gang', 'caei.dev/gang-size', 'kueue.x-k8s.io/pod-group-name',
        'kueue.x-k8s.io/pod-group-total-count'].all(key,
        object.metadata.?labels[?key] == oldObject.metadata.?labels[?key]
        && object.metadata.?annotations[?key] == oldObject.metadata.?annotations[?key])
        || variables.mayBypass
      message: a pod that has been admitted may not change its gang
      reason: Forbidden
    - expression: >-
        request.?subResource.orValue('') != 'resize' || {{ include "caei.isGated" "oldObject" }}
        || !('caei.dev/limit' in namespaceObject.metadata.?annotations.orValue({}))
        || [[object, oldObject].map(it, dyn(it.spec)).map(spec,
        [spec] + spec.containers + spec.?initContainers.orValue([]))].all(two,
        two[0].all(now, two[1].all(then, now.?name != then.?name || ['cpu', 'memory'].all(good,
        !quantity(now.?resources.?requests[?good].orValue('0'))
        .isGreaterThan(quantity(then.?resources.?requests[?good].orValue('0')))))))
        || variables.mayBypass
      message: in a namespace with a caei.dev/limit, a pod that has been admitted may not grow
      reason: Forbidden
    {{- if .Values.config.preemption }}
    # Suspending a Job stops only the pods that it still owns and selects. With a selector of its
    # user's own, any label may be what it selects by.
    - expression: >-
        variables.isNew || !('caei.dev/node' in oldObject.metadata.?annotations.orValue({}))
        || oldObject.metadata.?ownerReferences.orValue([]).all(owner, owner.kind != 'Job'
        || object.metadata.?ownerReferences.orValue([]).exists(it, it.uid == owner.uid
        && it.?controller == owner.?controller)
        && (oldObject.metadata.?labels[?'batch.kubernetes.io/controller-uid'].orValue('') == owner.uid
        ? ['batch.kubernetes.io/controller-uid', 'controller-uid'].all(key,
        object.metadata.?labels[?key] == oldObject.metadata.?labels[?key])
        : object.metadata.?labels == oldObject.metadata.?labels))
        || request.userInfo.username == 'system:kube-controller-manager'
        || request.userInfo.username.startsWith('system:serviceaccount:kube-system:')
        || variables.mayBypass
      message: a pod that has been admitted may not leave its Job
      reason: Forbidden
    {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}-controls
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {{- include "caei.managedNamespaces" . | nindent 6 }}
    resourceRules: {{- include "caei.controlledResources" . | nindent 6 }}
  variables: {{- include "caei.guardVariables" . | nindent 4 }}
    - name: ownAccounts
      expression: "'system:serviceaccount:' + request.namespace + ':'"
  validations:
    - expression: >-
        (variables.isNew
        ? object.metadata.?annotations[?'caei.dev/user'].orValue(request.userInfo.username) == request.userInfo.username
        : object.metadata.?annotations[?'caei.dev/user'] == oldObject.metadata.?annotations[?'caei.dev/user'])
        || variables.mayBypass
      message: the annotation caei.dev/user names who created this, and may not be changed; leave it out
      reason: Forbidden
    - expression: >-
        ['caei.dev/admin-hold', 'caei.dev/admin-bump'].all(key,
        object.metadata.?annotations[?key] ==
        (variables.isNew ? optional.none() : oldObject.metadata.?annotations[?key]))
        || variables.mayBypass
      message: only an admin may write the annotations caei.dev/admin-hold and admin-bump
      reason: Forbidden
    # What a controller has made takes its user, holds and bumps from its owner.
    - expression: >-
        variables.isNew
        || !oldObject.metadata.?annotations[?'caei.dev/user'].orValue('').startsWith('system:')
        || oldObject.metadata.annotations['caei.dev/user'].startsWith(variables.ownAccounts)
        || request.resource.resource == 'pods' && !{{ include "caei.isGated" "oldObject" }}
        || object.metadata.?ownerReferences == oldObject.metadata.?ownerReferences
        && object.metadata.?labels[?'pod-template-hash'] == oldObject.metadata.?labels[?'pod-template-hash']
        || request.userInfo.username.startsWith('system:')
        && !request.userInfo.username.startsWith(variables.ownAccounts)
        || variables.mayBypass
      message: >-
        a controller created this object, so you may not change its ownerReferences or its
        pod-template-hash label; caei reads its user, holds and bumps from its owner
      reason: Forbidden
{{- range list $name (printf "%s-controls" $name) }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ . }}
  labels: {{- include "caei.labels" $ | nindent 4 }}
spec:
  policyName: {{ . }}
  validationActions: [Deny]
{{- end }}
{{- end }}
