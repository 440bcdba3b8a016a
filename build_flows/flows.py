"""The flows by name."""

from finn_lutmu.build_flows.flow import Flow
from finn_lutmu.build_flows.resnet9 import RESNET9_FLOW
from finn_lutmu.build_flows.resnets import RESNET18_FLOW, RESNET50_FLOW
from finn_lutmu.build_flows.sfc import SFC_FLOW

FLOWS: dict[str, Flow] = {
    flow.name: flow for flow in (SFC_FLOW, RESNET9_FLOW, RESNET18_FLOW, RESNET50_FLOW)
}
